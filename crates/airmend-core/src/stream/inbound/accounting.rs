//! What became of each media packet, for the operator and for the reports.

use core::time::Duration;

use crate::stats::ReceiverStats;
use crate::tally::{Outcome, Tally};

#[derive(Debug, Default)]
pub(crate) struct Accounting {
    pub stats: ReceiverStats,
    pub tally: Tally,
}

impl Accounting {
    pub fn record_wait(&mut self, wait: Duration) {
        self.stats.waited += wait;
        self.stats.longest_wait = self.stats.longest_wait.max(wait);
    }

    /// Counts a numbered packet. `loss_run` is its stream's current run of losses.
    pub fn record(&mut self, outcome: Outcome, loss_run: &mut u32) {
        match outcome {
            Outcome::Arrived => self.stats.delivered += 1,
            Outcome::Recovered => {
                self.stats.delivered += 1;
                self.stats.mended += 1;
            }
            Outcome::Lost => self.stats.lost += 1,
        }
        self.tally.record(outcome, loss_run);
    }
}
