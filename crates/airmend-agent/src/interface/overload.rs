//! Notices that the agent cannot keep up with its queue, and says for how long to leave the streams to the kernel.
//!
//! Packets pass a full queue unseen, and so look lost. Their repair would add to the load, and reach the player as copies.

use std::time::Duration;

use airmend_core::Time;

/// A queue that has not once been empty for this long is growing. It holds about as much.
const LONGEST_BACKLOG: Duration = Duration::from_millis(500);

/// The rest doubles from the first to the longest, and is back at the first once the agent has kept up for the longest.
const FIRST_REST: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(super) struct Overload {
    behind_since: Option<Time>,
    /// The end and the length of the latest rest.
    rest: Option<(Time, Duration)>,
}

impl Overload {
    /// Takes note of a batch read from the queue. Returns whether a rest begins.
    pub fn on_batch(&mut self, now: Time, is_more_waiting: bool) -> bool {
        if !is_more_waiting || self.is_resting(now) {
            self.behind_since = None;
            return false;
        }
        if now - *self.behind_since.get_or_insert(now) < LONGEST_BACKLOG {
            return false;
        }
        let length = match self.rest {
            Some((end, length)) if now - end < LONGEST_REST => (2 * length).min(LONGEST_REST),
            _ => FIRST_REST,
        };
        self.rest = Some((now + length, length));
        self.behind_since = None;
        true
    }

    pub fn is_resting(&self, now: Time) -> bool {
        self.rest.is_some_and(|(end, _)| now < end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEP: Duration = Duration::from_millis(10);

    /// Stays behind until a rest begins, waits for its end, and returns its length.
    fn next_rest(overload: &mut Overload, now: &mut Time) -> Duration {
        while !overload.on_batch(*now, true) {
            *now += STEP;
        }
        let start = *now;
        while overload.is_resting(*now) {
            assert!(!overload.on_batch(*now, true));
            *now += STEP;
        }
        *now - start
    }

    #[test]
    fn an_agent_that_catches_up_now_and_then_goes_on() {
        let mut overload = Overload::default();
        for batch in 1..1000 {
            assert!(!overload.on_batch(Time::ZERO + STEP * batch, batch % 40 != 0));
        }
    }

    #[test]
    fn rests_grow_while_the_load_lasts_and_are_short_again_after_it() {
        let mut overload = Overload::default();
        let mut now = Time::ZERO;
        let rests = [(); 7].map(|()| next_rest(&mut overload, &mut now).as_secs());
        assert_eq!(rests, [2, 4, 8, 16, 32, 60, 60]);
        now += LONGEST_REST;
        assert_eq!(next_rest(&mut overload, &mut now), FIRST_REST);
    }
}
