//! How much longer than usual a packet has taken, by its stamp. The two clocks need not agree.

use core::time::Duration;

use crate::ring::is_newer;
use crate::time::{Time, ms};

/// The usual transit is the least of the latest one or two such periods. So a queue that stands for longer counts as the
/// link's own delay, which dropping all that crosses it would not shorten.
const PERIOD: Duration = ms(1000);
/// After a silence this long, the clocks may have drifted apart by a good part of a budget.
const LONGEST_SILENCE: Duration = ms(60_000);

#[derive(Debug, Default)]
pub(super) struct Transit {
    /// The newest stamp, and when it came.
    newest: Option<(u32, Time)>,
    /// The least arrival stamp less departure stamp, in the period before and in this one.
    least: [u32; 2],
    elapsed: Duration,
}

impl Transit {
    pub fn excess(&mut self, now: Time, stamp: u32) -> Duration {
        let transit = now.stamp().wrapping_sub(stamp);
        // Time counts only as it passes at both ends. So neither a stall nor its backlog makes the usual transit forgotten.
        self.elapsed += match self.newest {
            Some((_, came)) if now - came > LONGEST_SILENCE => 2 * PERIOD,
            Some((newest, came)) => (now - came).min(since(stamp, newest)),
            None => 2 * PERIOD,
        };
        if self.elapsed >= PERIOD {
            self.least = [if self.elapsed >= 2 * PERIOD { transit } else { self.least[1] }, transit];
            (self.elapsed, self.newest) = (Duration::ZERO, None);
        }
        if self.newest.is_none_or(|(newest, _)| is_newer(stamp, newest)) {
            self.newest = Some((stamp, now));
        }
        if is_newer(self.least[1], transit) {
            self.least[1] = transit;
        }
        since(transit, self.least[0]).max(since(transit, self.least[1]))
    }
}

/// The time from one wrapping count of microseconds to another, or zero if that is the earlier.
fn since(later: u32, earlier: u32) -> Duration {
    Duration::from_micros((later.wrapping_sub(earlier) as i32).max(0) as u64)
}
