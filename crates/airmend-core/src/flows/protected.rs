//! A sender that the operator can switch off.

use crate::io::{Received, Verdict};
use crate::sender::{Sender, SenderInput};
use crate::time::Time;
use crate::wire::is_own_packet;

/// A flow's sender, with whatever the caller keeps beside it.
#[derive(Debug)]
#[non_exhaustive]
pub struct ProtectedFlow<T> {
    /// Its sender. Give it input through [`handle`](Self::handle).
    pub sender: Sender,
    /// Switched off, the flow passes as if no agent were there.
    pub is_enabled: bool,
    /// The caller's own.
    pub context: T,
}

impl<T> ProtectedFlow<T> {
    /// A flow that is switched on.
    pub fn new(sender: Sender, context: T) -> Self {
        Self { sender, is_enabled: true, context }
    }

    /// As [`Sender::handle`], but while the flow is off the sender sees none of its packets. One whose media is rewritten
    /// cannot pass without its sender, and so is never off.
    pub fn handle(&mut self, now: Time, input: SenderInput<'_>) -> Verdict {
        if self.is_enabled || self.sender.config().rewrites_media() {
            return self.sender.handle(now, input);
        }
        match input {
            // The far agent goes on wrapping the player's replies until it has missed ours for a while.
            SenderInput::Packet(Received { datagram, .. }) if self.sender.holds_replies(datagram.bytes) => {
                self.sender.handle(now, input)
            }
            SenderInput::Packet(Received { datagram, .. }) if is_own_packet(datagram.bytes) => {
                Verdict::Consumed
            }
            SenderInput::Media(_) | SenderInput::SharedMedia(_) | SenderInput::Packet(_) => Verdict::Forward,
            SenderInput::ObservedMedia(_) | SenderInput::LocalDrop { .. } => Verdict::Consumed,
            other => self.sender.handle(now, other),
        }
    }

    /// How many media packets are held at the moment.
    pub fn held_packets(&self) -> usize {
        self.sender.held_packets()
    }

    /// Whether media packets are now held, to be marked, shed or paced.
    pub fn holds_media(&self) -> bool {
        self.is_enabled && self.sender.config().holds_media()
    }
}
