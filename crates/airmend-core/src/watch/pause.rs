//! Finds the pauses that stand out in a flow of packets.

use core::time::Duration;

use crate::time::{Time, ms};

/// A shorter gap lies within one frame's burst.
const BETWEEN_BURSTS: Duration = ms(15);

#[derive(Debug, Default)]
pub(crate) struct PauseFinder {
    last_packet: Option<Time>,
    /// The latest gap between two bursts.
    usual_gap: Duration,
}

impl PauseFinder {
    /// The pause that a packet ends, if that lasted for `least` and is not just the flow's own rhythm.
    pub fn on_packet(&mut self, now: Time, least: Duration) -> Option<Duration> {
        let gap = now - self.last_packet.replace(now)?;
        if gap < BETWEEN_BURSTS {
            return None;
        }
        // A pause counts for half, so that a second as long stands out too, and a slow flow's third does not.
        let is_pause = gap >= least && gap > self.usual_gap * 3 / 2;
        self.usual_gap = if is_pause { (self.usual_gap + gap) / 2 } else { gap };
        is_pause.then_some(gap)
    }
}
