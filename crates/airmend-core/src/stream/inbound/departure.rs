//! How long a media packet has waited in the link's queue. It carries no stamp of its own, so that is inferred.
//!
//! It left no sooner than the agent packet that arrived before it, and no sooner than the link was last idle.

use core::time::Duration;

use crate::time::{Time, ms};

/// A pause this long between arrivals shows that the queue had emptied. A full packet takes 13 ms at 1 Mbit/s.
const IDLE: Duration = ms(15);

/// The shortest transit may grow by this share of the time that passes, which is above any drift between two clocks.
const CREEP: u32 = 1000;

#[derive(Debug, Default)]
pub(crate) struct Departures {
    last_arrival: Option<Time>,
    /// The arrival stamp less the departure stamp of an agent packet that meets no queue, and when that was set.
    base_transit: Option<(u32, Time)>,
    /// The earliest that the latest packet could have arrived, had it met no queue.
    earliest: Time,
}

impl Departures {
    /// Returns the longest that this media packet can have waited.
    pub fn on_media(&mut self, now: Time) -> Duration {
        self.on_arrival(now);
        now - self.earliest
    }

    pub fn on_agent_packet(&mut self, now: Time, stamp: u32) {
        self.on_arrival(now);
        let transit = now.stamp().wrapping_sub(stamp);
        let (base, set_at) = self.base_transit.unwrap_or((transit, now));
        let excess = Duration::from_micros((transit.wrapping_sub(base) as i32).max(0) as u64);
        let waited = excess.saturating_sub((now - set_at) / CREEP).min(now - self.earliest);
        self.base_transit = Some((transit.wrapping_sub(waited.as_micros() as u32), now));
        self.earliest = now.before(waited);
    }

    fn on_arrival(&mut self, now: Time) {
        if self.last_arrival.replace(now).is_none_or(|last| now - last >= IDLE) {
            self.earliest = now;
        }
    }
}
