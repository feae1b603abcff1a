//! The losses in a run of sequence numbers: how many, in what bursts and how far apart.

use std::collections::{BTreeMap, VecDeque};

/// A packet this far out of order still fills its gap, and a number this far ahead is a restart. It is RFC 3550's
/// `MAX_DROPOUT`.
const WINDOW: i64 = 3000;

/// The losses of one stream.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LossPattern {
    /// Numbers from the first to the last.
    pub expected: u64,
    /// Those of them that never came.
    pub missing: u64,
    /// Packets that came again.
    pub duplicates: u64,
    /// How many bursts there are of each length.
    pub bursts: BTreeMap<u64, u64>,
    /// How many stretches between two bursts there are, by the power of two that their length reaches.
    pub distances: BTreeMap<u64, u64>,
    /// The packets in all those stretches.
    pub(crate) distance_sum: u64,
    /// For each number in turn, whether it was lost. It is kept only on request.
    pub record: Option<Vec<bool>>,
}

impl LossPattern {
    /// The mean length of a burst.
    pub fn mean_burst(&self) -> Option<f64> {
        (self.missing > 0).then(|| self.missing as f64 / self.bursts.values().sum::<u64>() as f64)
    }

    /// The mean number of packets between two bursts.
    pub fn mean_distance(&self) -> Option<f64> {
        (self.distance_sum > 0)
            .then(|| self.distance_sum as f64 / self.distances.values().sum::<u64>() as f64)
    }
}

/// Consecutive sequence numbers that were all lost, or all received.
#[derive(Clone, Copy, Debug, Default)]
struct Run {
    is_lost: bool,
    len: u64,
}

/// Finds the gaps in 16-bit sequence numbers.
#[derive(Debug, Default)]
pub(super) struct GapFinder {
    /// The newest number, widened.
    newest: Option<i64>,
    /// Everything before this has been settled.
    settled: i64,
    /// Numbers after that which have not come, in order.
    open: VecDeque<i64>,
    /// The run in which the settled numbers end.
    run: Run,
    pattern: LossPattern,
}

impl GapFinder {
    /// The most numbers that are recorded.
    const MAX_RECORD: usize = 10_000_000;

    pub fn new(record: bool) -> Self {
        Self {
            pattern: LossPattern { record: record.then(Vec::new), ..LossPattern::default() },
            ..Self::default()
        }
    }

    pub fn add(&mut self, sequence: u16) {
        let advance =
            self.newest.map_or(WINDOW, |newest| i64::from(sequence.wrapping_sub(newest as u16) as i16));
        let newest = self.newest.unwrap_or(-1);
        if advance.abs() >= WINDOW {
            self.settle_before(newest + 1);
            self.newest = Some(sequence.into());
            self.settled = sequence.into();
        } else if advance > 0 {
            self.open.extend(newest + 1..newest + advance);
            self.newest = Some(newest + advance);
            self.settle_before(newest + advance - WINDOW);
        } else if let Ok(index) = self.open.binary_search(&(newest + advance)) {
            self.open.remove(index);
        } else if newest + advance >= self.settled {
            self.pattern.duplicates += 1;
        }
    }

    pub fn finish(mut self) -> LossPattern {
        self.settle_before(self.newest.unwrap_or(-1) + 1);
        self.pattern
    }

    fn settle_before(&mut self, end: i64) {
        while self.settled < end {
            let is_lost = self.open.front() == Some(&self.settled);
            if is_lost {
                self.open.pop_front();
            }
            self.settled += 1;
            if is_lost != self.run.is_lost {
                self.end_run();
                self.run = Run { is_lost, len: 0 };
            }
            self.run.len += 1;
            self.pattern.expected += 1;
            if is_lost {
                self.pattern.missing += 1;
            }
            if let Some(record) = &mut self.pattern.record
                && record.len() < Self::MAX_RECORD
            {
                record.push(is_lost);
            }
        }
    }

    fn end_run(&mut self) {
        let Run { is_lost, len } = self.run;
        if is_lost {
            *self.pattern.bursts.entry(len).or_default() += 1;
        } else if self.pattern.missing > 0 {
            // The packets before the first loss are not between two bursts.
            *self.pattern.distances.entry(1 << len.ilog2()).or_default() += 1;
            self.pattern.distance_sum += len;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bursts_and_distances_survive_a_wrap_reordering_copies_and_a_restart() {
        let mut finder = GapFinder::new(false);
        for sequence in [65_533, 65_534, 1, 3, 2, 3, 4, 5, 6, 8, 30_000, 30_001] {
            finder.add(sequence);
        }
        let pattern = finder.finish();
        assert_eq!((pattern.expected, pattern.missing, pattern.duplicates), (14, 3, 1));
        assert_eq!((pattern.mean_burst(), pattern.mean_distance()), (Some(1.5), Some(6.0)));
        assert_eq!((pattern.bursts, pattern.distances), ([(1, 1), (2, 1)].into(), [(4, 1)].into()));
    }
}
