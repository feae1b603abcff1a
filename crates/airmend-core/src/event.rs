//! What a sender or a receiver tells its caller.

use alloc::collections::VecDeque;
use core::mem::discriminant;

use crate::wire::Rejection;

/// A change that the caller may want to act on, or to tell the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The other end is heard. For a sender to a group, that is its first receiver.
    PeerUp,
    /// The other end has been silent for too long. For a sender to a group, that is its last receiver.
    PeerDown,
    /// An agent packet came with another key, or with none where one is set, or the other way round.
    KeyMismatch,
    /// Only one of the two ends encrypts, so nothing is delivered.
    EncryptionMismatch,
    /// An agent packet came in a version of the wire format that this release does not speak.
    VersionMismatch {
        /// That version.
        theirs: u8,
    },
    /// The encoder should send at this rate. It comes only with [`SenderConfig::encoder`](crate::SenderConfig::encoder).
    TargetBitrate {
        /// Bits a second of UDP payload.
        bits_per_second: u64,
    },
    /// The encoder should send a key frame, as a frame that others depend on is lost for good. It is repeated until one
    /// comes, and also needs that setting.
    KeyFrameWanted,
}

/// Events that wait for `poll_event`. It keeps only the latest of each kind, so it stays small if nobody polls.
#[derive(Debug, Default)]
pub(crate) struct EventQueue {
    events: VecDeque<Event>,
    peer_is_up: bool,
}

impl EventQueue {
    pub fn push(&mut self, event: Event) {
        self.events.retain(|waiting| discriminant(waiting) != discriminant(&event));
        self.events.push_back(event);
    }

    pub fn pop(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn set_peer_up(&mut self, is_up: bool) {
        if self.peer_is_up != is_up {
            self.peer_is_up = is_up;
            self.push(if is_up { Event::PeerUp } else { Event::PeerDown });
        }
    }

    pub fn on_rejection(&mut self, rejection: Rejection) {
        match rejection {
            Rejection::Key => self.push(Event::KeyMismatch),
            Rejection::Encryption => self.push(Event::EncryptionMismatch),
            Rejection::Version(theirs) => self.push(Event::VersionMismatch { theirs }),
            Rejection::Malformed | Rejection::Replay | Rejection::OtherSender => {}
        }
    }
}
