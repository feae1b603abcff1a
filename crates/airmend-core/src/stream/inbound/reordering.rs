//! Allows for packets that are not lost, but only behind later ones.
//!
//! The link may have swapped them. Or the camera is still sending a large frame when it starts on the next, and the gap
//! between the two then fills from its front, for as long as that frame takes.

use core::time::Duration;

use arrayvec::ArrayVec;

use super::slot::Slot;
use crate::link::model::Extremes;
use crate::ring::MAX_FILLING;
use crate::time::{Time, ms, seconds};

/// Reordering is allowed for until one to two of these after it was last seen.
const MEMORY: Duration = ms(1500);

/// A gap that is filling has stopped once it has paused for this much longer than the window.
const PAUSE: Duration = ms(2);

/// A packet that is further behind than this, so soon after its gap showed, is taken for the camera's doing.
const MAX_BRIEF_DISPLACEMENT: u64 = 32;

/// The newest packet that came for one gap.
#[derive(Clone, Copy, Debug)]
struct Straggler {
    number: u64,
    /// When its gap showed. That is the same for all of one gap's slots.
    gap_since: Time,
    arrived: Time,
}

#[derive(Debug, Default)]
pub(super) struct Reordering {
    /// How long overtaken packets have recently taken to turn up, as RACK's reordering window does (RFC 8985).
    windows: Extremes,
    /// The latest comes last.
    stragglers: ArrayVec<Straggler, MAX_FILLING>,
}

impl Reordering {
    /// How long to leave a new gap alone.
    pub fn wait(&self, now: Time) -> Duration {
        seconds(self.windows.greatest_at(now, MEMORY))
    }

    /// The latest straggler for an earlier part of this slot's gap.
    fn last_progress(&self, number: u64, slot: &Slot) -> Option<Straggler> {
        self.stragglers.iter().copied().find(|it| it.number < number && it.gap_since == slot.since)
    }

    /// The time for each number that the slot's gap has taken to fill up to this packet, if it has been filling.
    pub fn pace(&self, number: u64, slot: &Slot, arrived: Time) -> Option<Duration> {
        self.last_progress(number, slot).map(|it| (arrived - it.arrived) / (number - it.number) as u32)
    }

    /// This slot is no reason for a NACK before then.
    pub fn quiet_until(&self, number: u64, slot: &Slot) -> Time {
        self.last_progress(number, slot).map_or(Time::ZERO, |it| it.arrived + self.wait(it.arrived) + PAUSE)
    }

    /// Takes in a packet that has filled its slot, and is no retransmission. It is `behind` the newest by this many.
    pub fn on_straggler(&mut self, number: u64, behind: u64, slot: &Slot, arrived: Time, latency: Duration) {
        let pace = self.pace(number, slot, arrived);
        self.stragglers.retain(|it| it.gap_since != slot.since && arrived - it.arrived < latency);
        if behind > 0 {
            if self.stragglers.is_full() {
                self.stragglers.remove(0);
            }
            self.stragglers.push(Straggler { number, gap_since: slot.since, arrived });
        }
        let waited = pace.unwrap_or(arrived - slot.since);
        // A frame that merely goes on is no reason to have each later NACK wait for a timer.
        if waited < PAUSE && (pace.is_some() || behind > MAX_BRIEF_DISPLACEMENT) {
            return;
        }
        self.windows.add(arrived, MEMORY, (waited * 9 / 8).min(latency).as_secs_f64());
    }
}
