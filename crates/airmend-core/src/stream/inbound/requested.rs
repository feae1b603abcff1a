//! Numbers that were NACKed and have since been forgotten.
//!
//! A retransmission can sit in a slow link's queue for longer than a receiver remembers its slot. Without this, a few of
//! them would look like a camera that has started again, and be delivered out of order.

use alloc::collections::VecDeque;
use core::ops::Range;
use core::time::Duration;

use crate::time::Time;

/// No queue holds a packet this long.
const MEMORY: Duration = Duration::from_secs(30);

/// At 5% loss, this many runs span about ten seconds of 4 Mbit/s.
const MAX_RUNS: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct Requested {
    /// Runs of numbers, oldest first, and when each was forgotten.
    runs: VecDeque<(Range<u64>, Time)>,
}

impl Requested {
    /// Numbers must rise.
    pub fn add(&mut self, now: Time, number: u64) {
        if let Some((run, _)) = self.runs.back_mut().filter(|(run, _)| run.end == number) {
            run.end += 1;
            return;
        }
        if self.runs.len() == MAX_RUNS {
            self.runs.pop_front();
        }
        self.runs.push_back((number..number + 1, now));
    }

    pub fn contains(&self, now: Time, number: u64) -> bool {
        self.runs.iter().any(|(run, at)| run.contains(&number) && now - *at < MEMORY)
    }
}
