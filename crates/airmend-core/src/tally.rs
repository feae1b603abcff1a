//! Counts what became of media packets, in the form that reports have.

use crate::link::model::{Counts, Reception};
use crate::model::GILBERT_STATES;
use crate::wire::Report;

/// A run of losses counts no further than this in a report. Beyond it is an outage, which FEC cannot cover.
const LONGEST_REPORTED_RUN: u32 = 256;

/// How a media packet ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// It crossed the link by itself.
    Arrived,
    /// By FEC or by retransmission.
    Recovered,
    Lost,
}

/// The counts wrap.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    expected: u32,
    lost: u32,
    bursts: u32,
    residual: u32,
    longer_runs: [u16; GILBERT_STATES - 1],
    /// The losses that were counted and have turned out to be none.
    false_losses: u8,
}

impl Tally {
    /// Counts a packet. `loss_run` is its stream's current run of losses.
    pub fn record(&mut self, mut outcome: Outcome, loss_run: &mut u32) {
        if outcome == Outcome::Recovered && self.false_losses > 0 {
            self.false_losses -= 1;
            outcome = Outcome::Arrived;
        }
        if outcome == Outcome::Lost && *loss_run < LONGEST_REPORTED_RUN {
            self.record_residual(1);
        }
        if outcome != Outcome::Arrived {
            *loss_run = (*loss_run + 1).min(LONGEST_REPORTED_RUN);
            return;
        }
        // A run is counted once it has ended, or no report could tell a part of an outage from a fade.

        let run = core::mem::take(loss_run);
        self.expected = self.expected.wrapping_add(run + 1);
        self.lost = self.lost.wrapping_add(run);
        self.bursts = self.bursts.wrapping_add(run.min(1));
        for runs in self.longer_runs.iter_mut().take(run.saturating_sub(1) as usize) {
            *runs = runs.wrapping_add(1);
        }
    }

    /// A recovered packet has come after all. Counts cannot fall, so the next recovered one is not counted.
    pub fn take_back_loss(&mut self) {
        self.false_losses = self.false_losses.saturating_add(1);
    }

    /// Counts packets that have turned out to stay lost.
    pub fn record_residual(&mut self, packets: u32) {
        self.residual = self.residual.wrapping_add(packets);
    }

    /// What it has counted since the last call.
    pub fn take(&mut self) -> Reception {
        let Self { expected, lost, bursts, residual, longer_runs, .. } = core::mem::take(self);
        let [expected, lost, bursts, residual] = [expected, lost, bursts, residual].map(f64::from);
        Reception { counts: Counts { expected, lost, bursts, residual }, longer_runs }
    }

    /// A report with only its counts filled in.
    pub fn counts(&self) -> Report {
        let Self { expected, lost, bursts, residual, longer_runs, .. } = *self;
        Report { expected, lost, bursts, residual, longer_runs: Some(longer_runs), ..Report::default() }
    }
}
