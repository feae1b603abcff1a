//! What became of each media packet, for the operator and for the reports.

use core::time::Duration;

use crate::model::GILBERT_STATES;
use crate::stats::ReceiverStats;
use crate::wire::Report;

/// A run of losses counts no further than this in a report. Beyond it is an outage, which FEC cannot cover.
const LONGEST_REPORTED_RUN: u32 = 256;

/// How a media packet ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    /// It crossed the link by itself.
    Arrived,
    /// By FEC or by retransmission.
    Recovered,
    Lost,
}

#[derive(Debug, Default)]
pub(super) struct Accounting {
    pub stats: ReceiverStats,
    /// The counts that reports carry. They wrap.
    expected: u32,
    lost: u32,
    bursts: u32,
    residual: u32,
    longer_runs: [u16; GILBERT_STATES - 1],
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
        *loss_run = if outcome == Outcome::Arrived { 0 } else { loss_run.saturating_add(1) };
        if *loss_run > LONGEST_REPORTED_RUN {
            return;
        }

        self.expected = self.expected.wrapping_add(1);
        if outcome != Outcome::Arrived {
            self.lost = self.lost.wrapping_add(1);
        }
        if outcome == Outcome::Lost {
            self.residual = self.residual.wrapping_add(1);
        }
        match *loss_run {
            0 => {}
            1 => self.bursts = self.bursts.wrapping_add(1),
            length => {
                if let Some(runs) = self.longer_runs.get_mut(length as usize - 2) {
                    *runs = runs.wrapping_add(1);
                }
            }
        }
    }

    /// A report with only its counts filled in.
    pub fn counts(&self) -> Report {
        let Self { expected, lost, bursts, residual, longer_runs, .. } = *self;
        Report { expected, lost, bursts, residual, longer_runs: Some(longer_runs), ..Report::default() }
    }
}
