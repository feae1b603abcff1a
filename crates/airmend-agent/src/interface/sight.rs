//! Whether packets may have passed the agent unseen. They look lost, and the player would get their repair as copies.
//!
//! That happens before the rules are in force, while something has removed them, and while the queue is full. So a
//! recovered datagram is delivered only if the agent would have seen its original.

use std::time::Duration;

use airmend_core::Time;
use airmend_core::flows::may_be_video;

/// A flow that was running during a blind spell has shown a packet by this long after it.
pub(super) const FRAME_INTERVAL: Duration = Duration::from_millis(100);

/// Which of a flow's packets may have passed unseen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Unseen {
    None,
    /// Until a flow has a rule of its own, only what looks like video is diverted.
    AllButVideo,
    Any,
}

/// What the agent has seen of the interface.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Sight {
    /// Counts the blind spells.
    lapses: u64,
    /// The latest time that a flow's first packets may have passed.
    missed_start: Option<Time>,
    /// Whether all that is read from now on was queued under the rules as they should be, and with room to spare.
    pub is_clear: bool,
    /// Whether the queue has not been empty since the latest blind spell, so that gaps from that may lie ahead.
    is_overflowing: bool,
}

impl Sight {
    /// Packets of any flow may have passed.
    pub fn on_lapse(&mut self, now: Time) {
        self.lapses += 1;
        (self.is_clear, self.is_overflowing) = (false, true);
        self.on_missed_start(now);
    }

    /// The queue has been read to its end.
    pub fn on_drained(&mut self, were_rules_settled: bool) {
        (self.is_clear, self.is_overflowing) = (were_rules_settled, false);
    }

    /// Packets of a flow that is not in the table have passed.
    pub fn on_missed_start(&mut self, now: Time) {
        self.missed_start = Some(now);
    }
}

/// What the agent has seen of one flow.
#[derive(Clone, Copy, Debug)]
pub(super) struct FlowSight {
    unseen: Unseen,
    lapses: u64,
    /// Whether a packet has come since the sight has cleared. It shows the receiver all gaps before it.
    has_later_packet: bool,
    /// Whether the flow may have begun unseen, and nothing that was seen has been delivered yet.
    may_have_missed_start: bool,
}

impl FlowSight {
    /// `was_running` says that the flow is older than the agent.
    pub fn new(now: Time, sight: &Sight, was_running: bool) -> Self {
        let may_have_missed_start =
            was_running || sight.missed_start.is_some_and(|missed| now - missed < FRAME_INTERVAL);
        let unseen = if sight.is_overflowing { Unseen::Any } else { Unseen::AllButVideo };
        Self { unseen, lapses: sight.lapses, has_later_packet: false, may_have_missed_start }
    }

    /// One of its own packets has gone on.
    pub fn on_delivered(&mut self) {
        self.may_have_missed_start = false;
    }

    /// The flow is left to the kernel.
    pub fn on_passed(&mut self) {
        (self.unseen, self.has_later_packet) = (Unseen::Any, false);
    }

    /// `is_diverted` says that the flow had been given its own rule before this batch.
    pub fn on_media(&mut self, sight: &Sight, is_diverted: bool) {
        if std::mem::replace(&mut self.lapses, sight.lapses) != sight.lapses {
            self.on_passed();
        }
        self.has_later_packet |= sight.is_clear && is_diverted;
    }

    /// The flow's receiver neither holds a packet nor lacks one.
    pub fn on_settled(&mut self) {
        if self.has_later_packet {
            self.unseen = Unseen::None;
        }
    }

    pub fn may_have_passed(&self, sight: &Sight, datagram: &[u8]) -> bool {
        match self.unseen {
            _ if self.may_have_missed_start || self.lapses != sight.lapses => true,
            Unseen::None => false,
            Unseen::AllButVideo => !may_be_video(datagram),
            Unseen::Any => true,
        }
    }
}
