//! Cuts a receiver's reports into stretches of 300 packets, as Nafaa, Taleb and Murphy do.

use super::loss::Counts;
use crate::model::{ExtendedGilbert, GILBERT_STATES};

const SEGMENT_PACKETS: f64 = 300.0;

/// What a receiver saw of one stretch.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Segment {
    /// It changes with each new stretch.
    pub serial: u64,
    pub pattern: ExtendedGilbert,
    pub residual_loss: f64,
}

#[derive(Debug, Default)]
pub(crate) struct Segmenter {
    counts: Counts,
    runs: [f64; GILBERT_STATES],
    pub latest: Option<Segment>,
}

impl Segmenter {
    /// `longer_runs` are those of two losses or more, of three or more, and so on.
    pub fn add(&mut self, news: Counts, longer_runs: [u16; GILBERT_STATES - 1]) {
        self.counts.weigh(1.0, news);
        self.runs[0] += news.bursts;
        for (sum, runs) in self.runs[1..].iter_mut().zip(longer_runs) {
            *sum += f64::from(runs);
        }
        if self.counts.expected >= SEGMENT_PACKETS {
            let Counts { expected, lost, residual, .. } = core::mem::take(&mut self.counts);
            let runs = core::mem::take(&mut self.runs);
            let serial = self.latest.map_or(0, |latest| latest.serial) + 1;
            self.latest = Some(Segment {
                serial,
                pattern: ExtendedGilbert::fit(expected, lost, runs),
                residual_loss: residual / expected,
            });
        }
    }
}
