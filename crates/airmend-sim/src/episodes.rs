//! A trouble that comes back: a scan that stalls the radio, or a roam that cuts it off.

use std::ops::Range;
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::loss::STREAM_SPREAD;

/// Episodes begin after this, so that the agents have met.
const QUIET_START: Duration = Duration::from_secs(2);

/// These make stalls and outages draw other numbers than each other and the loss do from the same seed.
const STALL_SALT: u64 = 0x57a11 << 32;
const OUTAGE_SALT: u64 = 0x07a6e << 32;

/// One episode at a random place in each period, after the first two seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Episodes {
    /// How long each lasts.
    pub length: Duration,
    /// How often one comes.
    pub period: Duration,
}

impl Episodes {
    /// Episodes of this length, once in each period.
    pub fn new(length: Duration, period: Duration) -> Self {
        Self { length, period }
    }

    pub(crate) fn is_within_limits(&self) -> bool {
        self.period <= Duration::from_secs(3600)
            && (Duration::from_millis(1)..=self.period * 9 / 10).contains(&self.length)
    }
}

/// Where one seed puts the episodes. It keeps no state, so a queue can look ahead.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timetable {
    episodes: Option<Episodes>,
    seed: u64,
}

impl Timetable {
    pub fn of_stalls(episodes: Option<Episodes>, seed: u64) -> Self {
        Self { episodes, seed: seed ^ STALL_SALT }
    }

    pub fn of_outages(episodes: Option<Episodes>, seed: u64) -> Self {
        Self { episodes, seed: seed ^ OUTAGE_SALT }
    }

    /// The episode that is under way at this time, or else the next one.
    pub fn current_or_next(&self, at: Duration) -> Option<Range<Duration>> {
        let Episodes { length, period } = self.episodes?;
        let episode = |index: u64| {
            let mut rng = Pcg64Mcg::seed_from_u64(self.seed ^ index.wrapping_mul(STREAM_SPREAD));
            let period_start = QUIET_START + Duration::from_nanos(period.as_nanos() as u64 * index);
            let start = period_start + (period - length).mul_f64(rng.random());
            start..start + length
        };
        let index = (at.saturating_sub(QUIET_START).as_nanos() / period.as_nanos()) as u64;
        (index..).map(episode).find(|episode| episode.end > at)
    }

    /// How long work takes from `start` if it pauses for each episode.
    pub fn prolong(&self, start: Duration, work: Duration) -> Duration {
        let mut end = start + work;
        let mut at = start;
        while let Some(episode) = self.current_or_next(at).filter(|episode| episode.start < end) {
            end += episode.end - episode.start.max(at);
            at = episode.end;
        }
        end - start
    }

    pub fn covers(&self, at: Duration) -> bool {
        self.current_or_next(at).is_some_and(|episode| episode.contains(&at))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_period_after_the_quiet_start_has_one_episode_at_a_place_of_its_own() {
        let ms = Duration::from_millis;
        let timetable = Timetable::of_stalls(Some(Episodes::new(ms(250), ms(1000))), 1);
        let covered = |second: u64| -> Vec<u64> {
            (0..1000).filter(|&offset| timetable.covers(ms(1000 * second + offset))).collect()
        };
        let lengths: Vec<_> = (0..6).map(|second| covered(second).len()).collect();
        assert_eq!(lengths, [0, 0, 250, 250, 250, 250]);
        assert_ne!(covered(2), covered(3));
    }
}
