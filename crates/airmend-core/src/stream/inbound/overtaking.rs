//! Allows for agent packets that overtake the media.
//!
//! On an interface they have a port of their own, so a fair queue such as Linux's Wi-Fi has takes them for another flow,
//! and lets them pass a key frame. A probe then names packets that are not lost, but still in the queue.

use core::time::Duration;

use super::context::Context;
use super::pause::LongestPause;
use super::slot::Slot;
use crate::time::{Time, ms};

/// Overtaking needs a queue, which may form only at each key frame. So it is allowed for this long after it was seen.
const MEMORY: Duration = ms(10_000);

/// The queue counts as empty after twice the longest recent pause in what came out of it, and this much more.
const LEAST_WAIT: Duration = ms(1);

/// More packets than this are more likely to wait in the queue than to be lost together.
const LONGEST_LOST_TAIL: u64 = 8;

#[derive(Debug, Default)]
pub(crate) struct Overtaking {
    /// One past the newest packet that came by itself, and when that came.
    pub arrived_to: u64,
    arrived_at: Time,
    seen_at: Option<Time>,
    longest_pause: LongestPause,
}

impl Overtaking {
    /// Takes in a packet that is known to be no retransmission, if word of it came first. Returns whether that word had
    /// overtaken it. If a later packet has come before it, the link reorders, which is another matter.
    pub fn on_foretold(&mut self, number: u64, at: Time, slot: &Slot) -> bool {
        let was_overtaken = number >= self.arrived_to && slot.since <= at;
        if was_overtaken {
            self.longest_pause.add(at - slot.since.max(self.arrived_at));
            self.seen_at = Some(at);
        }
        was_overtaken
    }

    /// Takes in any packet that came by itself. Returns whether it has passed others, which then are not in the queue.
    pub fn on_arrived(&mut self, number: u64, at: Time) -> bool {
        let has_skipped = number > self.arrived_to;
        if number >= self.arrived_to {
            (self.arrived_to, self.arrived_at) = (number + 1, at);
        }
        has_skipped
    }

    /// Which of the numbers before `end` may still be in the queue, and for how long to allow for that.
    pub fn allowance(&self, end: u64, context: &Context) -> Allowance {
        let is_long = end.saturating_sub(self.arrived_to) > LONGEST_LOST_TAIL;
        let pause = match (self.is_current(context.now), is_long) {
            (true, true) => context.latency / 2,
            (true, false) => (2 * self.longest_pause.get() + LEAST_WAIT).min(context.latency / 3),
            // The first key frame shows whether there is overtaking, and must not be asked for meanwhile.
            (false, true) if context.gets_no_bare_copies() => context.latency / 8,
            (false, _) => return Allowance { from: u64::MAX, arrived_at: Time::ZERO, pause: Duration::ZERO },
        };
        Allowance { from: self.arrived_to, arrived_at: self.arrived_at, pause }
    }

    fn is_current(&self, now: Time) -> bool {
        self.seen_at.is_some_and(|seen| now - seen < MEMORY)
    }
}

/// The numbers from this one on are asked for only once the media has paused.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Allowance {
    from: u64,
    arrived_at: Time,
    pause: Duration,
}

impl Allowance {
    pub fn nack_at(self, number: u64, slot: &Slot) -> Time {
        if number < self.from {
            slot.nack_at
        } else {
            slot.nack_at.max(slot.since.max(self.arrived_at) + self.pause)
        }
    }
}
