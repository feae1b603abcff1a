//! What a receiver has seen, for the operator and for its reports.

use core::time::Duration;

use crate::Rejections;
use crate::model::GILBERT_STATES;

/// A run of losses counts no further than this in a report. Beyond it is an outage, which repair cannot fix.
const LONGEST_REPORTED_RUN: u32 = 256;

/// A receiver's counts since its start.
///
/// Every source that the link should have carried ends as either `delivered` or `lost`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReceiverStats {
    /// The IP bytes of `received`.
    pub received_bytes: u64,
    /// The IP bytes of the packets of ours that came from the link.
    pub added_bytes: u64,
    /// Datagrams from the link that were not ours, copies included.
    pub received: u64,
    /// Sources handed on.
    pub delivered: u64,
    /// Those of them that the link lost, and that were rebuilt or sent again.
    pub mended: u64,
    /// Sources that stayed lost.
    pub lost: u64,
    /// Datagrams dropped because later ones had been handed on.
    pub late: u64,
    /// Datagrams dropped as copies.
    pub duplicates: u64,
    /// RTP packets that were missing before the sending agent. They are not in `lost`.
    pub never_sent: u64,
    /// Rebuilt datagrams dropped because they failed their check.
    pub failed_checks: u64,
    /// Repair packets from the link.
    pub repair_packets: u64,
    /// The time that delivered sources spent waiting, all added up. A mended one counts from when it was missed.
    pub waited: Duration,
    /// The longest such wait.
    pub longest_wait: Duration,
    /// Reports and requests sent.
    pub feedback_packets: u64,
    /// Their IP bytes.
    pub feedback_bytes: u64,
    /// Packets of ours that had to be dropped.
    pub rejected: Rejections,
}

impl ReceiverStats {
    /// The share of sources that did not cross the link by themselves.
    pub fn link_loss(&self) -> f64 {
        (self.mended + self.lost) as f64 / (self.delivered + self.lost).max(1) as f64
    }

    /// The share of sources that stayed lost.
    pub fn residual_loss(&self) -> f64 {
        self.lost as f64 / (self.delivered + self.lost).max(1) as f64
    }
}

/// How a source ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Direct,
    Mended,
    Lost,
}

/// The wrapping counts that reports carry.
#[derive(Debug, Default)]
pub(super) struct Tally {
    pub expected: u32,
    pub lost: u32,
    pub bursts: u32,
    pub residual: u32,
    pub longer_runs: [u16; GILBERT_STATES - 1],
}

#[derive(Debug, Default)]
pub(super) struct Ledger {
    pub stats: ReceiverStats,
    pub tally: Tally,
}

impl Ledger {
    pub fn note_wait(&mut self, wait: Duration) {
        self.stats.waited += wait;
        self.stats.longest_wait = self.stats.longest_wait.max(wait);
    }

    /// Enters a numbered source. `run` is its stream's current run of losses.
    pub fn enter(&mut self, fate: Fate, run: &mut u32) {
        self.stats.delivered += u64::from(fate != Fate::Lost);
        self.stats.mended += u64::from(fate == Fate::Mended);
        self.stats.lost += u64::from(fate == Fate::Lost);
        *run = if fate == Fate::Direct { 0 } else { run.saturating_add(1) };
        if *run <= LONGEST_REPORTED_RUN {
            let Tally { expected, lost, bursts, residual, longer_runs } = &mut self.tally;
            longer_runs
                .get_mut((*run as usize).wrapping_sub(2))
                .into_iter()
                .for_each(|runs| *runs = runs.wrapping_add(1));
            for (count, applies) in
                [(expected, true), (lost, *run > 0), (bursts, *run == 1), (residual, fate == Fate::Lost)]
            {
                *count = count.wrapping_add(applies.into());
            }
        }
    }
}
