//! What a policy is told, and what it may do.

use alloc::vec::Vec;
use core::fmt::Debug;
use core::ops::Range;
use core::time::Duration;

use airmend_media::Label;

use super::mode::RecoveryMode;
use super::precedence::Precedence;
use crate::fec::{Fingerprint, LARGEST_PROTECTED, Window};
use crate::link::model::PathEstimate;
use crate::model::VideoShape;
use crate::ring::{Ring, is_newer};
use crate::time::Time;

/// Decides on the repair of one stream.
pub(crate) trait Policy: Debug + Send {
    /// A media packet has left. Numbers rise, and may skip.
    fn on_media(&mut self, context: &PolicyContext<'_>, number: u64, actions: &mut Vec<Action>);

    fn on_nack(
        &mut self,
        _context: &PolicyContext<'_>,
        _nack: &NackedPackets<'_>,
        _actions: &mut Vec<Action>,
    ) {
    }

    /// The deadline has passed. It must move on, or be cleared.
    fn on_timeout(&mut self, _context: &PolicyContext<'_>, _actions: &mut Vec<Action>) {}

    fn deadline(&self) -> Option<Time> {
        None
    }

    /// Whether it may send a packet again after its own deadline, so that the packet must be kept until acknowledged.
    fn repairs_late(&self) -> bool {
        false
    }
}

/// All that a policy may look at.
pub(crate) struct PolicyContext<'a> {
    pub now: Time,
    pub path: &'a PathEstimate,
    /// What `auto` makes of that path.
    pub mode: RecoveryMode,
    /// How much of the stream's part of the overhead cap's bucket is unspent.
    pub reserve: f64,
    pub precedence: Precedence,
    /// Whether later frames need its packets, so that they are of use even after their own deadline.
    pub is_video: bool,
    /// Whether announcements number the stream, and not RTP. One follows each burst in any case.
    pub is_announced: bool,
    /// The stream's recent packets.
    pub sent: &'a Ring<SentPacket>,
    pub video: &'a VideoShape,
}

/// What a policy may know about one number of a stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SentPacket {
    /// When it left, or when a later one showed that it was absent.
    pub at: Time,
    /// Nothing if the packet never reached the sender, or was shed.
    pub fingerprint: Option<Fingerprint>,
    pub len: usize,
    pub class: u8,
    pub label: Label,
    /// The repair that a [`FrameDropper`](super::FrameDropper) planned for the block that it ends.
    pub closes_block: Option<u16>,
    /// The IP bytes sent on the path up to and including it.
    pub offset: u64,
    pub first_nacked: Option<Time>,
    /// If it left after later ones, the time by which it should have arrived.
    pub straggles_until: Option<Time>,
    /// Its latest retransmission.
    pub resent: Option<Transmission>,
    /// Its latest announcement.
    pub announced: Option<Transmission>,
}

/// Something that was sent, and may not have arrived yet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Transmission {
    /// The counter of the first agent packet that cannot arrive before it.
    pub next_counter: u32,
    /// By then it should have had it in any case.
    pub overdue_at: Time,
}

impl Transmission {
    /// Whether it may still be on its way to a receiver whose newest agent packet has the counter `seen`.
    pub fn is_in_flight(&self, now: Time, seen: u32) -> bool {
        is_newer(self.next_counter, seen) && now < self.overdue_at
    }
}

impl SentPacket {
    pub fn is_present(&self) -> bool {
        self.fingerprint.is_some()
    }

    pub fn is_protected(&self) -> bool {
        self.is_present() && self.len <= LARGEST_PROTECTED
    }
}

/// A NACK, with its numbers widened.
pub(crate) struct NackedPackets<'a> {
    /// The counter of the latest agent packet that the receiver had.
    pub seen: u32,
    /// It knows, of every number before this, whether it arrived.
    pub accounted: u64,
    /// It waits in vain for the rest of a frame, from `accounted` on.
    pub lacks_tail: bool,
    /// It lacks announcements from `accounted` on.
    pub wants_announcement: bool,
    /// One number for each symbol that it lacks, in order.
    pub numbers: &'a [u64],
}

/// What a policy can have its stream do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Counts one decision, whether or not repair follows, for the mean repair per block.
    CountBlock,
    /// Sends this many repair symbols over a window.
    Repair {
        window: Window,
        count: usize,
    },
    Retransmit(u64),
    /// Says where the stream ends for now. In the announced stream, the announcement from `announce_from` goes with it.
    Probe {
        wants_answer: bool,
        announce_from: Option<u64>,
    },
    /// Tells the receiver not to wait for these.
    Abandon(Range<u64>),
    /// Tells the receiver of a frame that needs no earlier one, and how long it can wait once it is whole.
    KeyFrame {
        numbers: Range<u64>,
        slack: Duration,
    },
    /// Tells the receiver which of these never went on the link.
    NeverSent(Range<u64>),
    /// Tells a group that this many symbols over these numbers are on their way.
    AdvertiseRepair {
        numbers: Range<u64>,
        symbols: u8,
    },
}
