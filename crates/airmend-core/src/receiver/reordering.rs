//! Allows for packets that are not lost, but only behind later ones.
//!
//! The link may have swapped them. Or the camera is still sending a large frame when it starts on the next, and the gap
//! between the two then fills from its front, for as long as that frame takes.

use core::time::Duration;

use super::slot::Slot;
use crate::time::{Time, ms};

/// How long reordering is allowed for after it was last seen.
const MEMORY: Duration = ms(2000);

/// A gap that is filling has stopped once it has paused for this much longer than the window.
const PAUSE: Duration = ms(2);

/// Within that pause, a link lets no packet fall further behind than this many numbers.
const MAX_BRIEF_DISPLACEMENT: u64 = 32;

/// The newest packet that came behind later ones.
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
    window: Duration,
    seen_at: Time,
    straggler: Option<Straggler>,
}

impl Reordering {
    /// How long to leave a new gap alone.
    pub fn wait(&self, now: Time) -> Duration {
        if now - self.seen_at < MEMORY { self.window } else { Duration::ZERO }
    }

    /// When a straggler last came for an earlier part of this slot's gap.
    pub fn last_progress(&self, number: u64, slot: &Slot) -> Option<Time> {
        let straggler = self.straggler.filter(|it| it.number < number && it.gap_since == slot.since)?;
        Some(straggler.arrived)
    }

    /// No NACK should name this slot before then.
    pub fn quiet_until(&self, number: u64, slot: &Slot) -> Time {
        self.last_progress(number, slot).map_or(Time::ZERO, |at| at + self.window + PAUSE)
    }

    /// Takes in a packet that has filled its slot, and is no retransmission. It is `behind` the newest by this many.
    pub fn on_straggler(&mut self, number: u64, behind: u64, slot: &Slot, arrived: Time, latency: Duration) {
        let progress = self.last_progress(number, slot);
        self.straggler = (behind > 0).then_some(Straggler { number, gap_since: slot.since, arrived });
        let waited = arrived - progress.unwrap_or(slot.since);
        // A frame that merely goes on is no reason to have each later NACK wait for a timer.
        if waited < PAUSE && (progress.is_some() || behind > MAX_BRIEF_DISPLACEMENT) {
            return;
        }
        let lateness = (waited * 5 / 4).min(latency / 4);
        if lateness >= self.window / 2 || arrived - self.seen_at > MEMORY {
            self.window = lateness.max(self.window * 7 / 8);
            self.seen_at = arrived;
        }
    }
}
