//! A value that changes in steps, and starts again after a period.

use std::ops::Range;
use std::time::Duration;

/// Each step holds from its time until the next one's.
#[derive(Clone, Debug, PartialEq)]
pub struct Cycle<T> {
    /// The first is at time zero, and all lie within the period.
    steps: Vec<(Duration, T)>,
    period: Duration,
}

impl<T: Copy> Cycle<T> {
    /// A value that never changes. The period must not be zero.
    pub fn constant(value: T, period: Duration) -> Self {
        Self { steps: vec![(Duration::ZERO, value)], period }
    }

    /// Has a value hold for a time, as far as that lies within the period.
    pub fn set(&mut self, span: Range<Duration>, value: T) {
        if span.start >= span.end.min(self.period) {
            return;
        }
        let after = (span.end < self.period).then(|| (span.end, self.at(span.end)));
        let first = self.steps.partition_point(|&(start, _)| start < span.start);
        let end = self.steps.partition_point(|&(start, _)| start <= span.end);
        self.steps.splice(first..end, [(span.start, value)].into_iter().chain(after));
    }

    /// Has a value hold from a time until the end of the period.
    pub fn set_from(&mut self, start: Duration, value: T) {
        self.set(start..self.period, value);
    }

    /// The value at a time.
    pub fn at(&self, time: Duration) -> T {
        let phase = Duration::from_nanos((time.as_nanos() % self.period.as_nanos()) as u64);
        self.steps[self.steps.partition_point(|&(start, _)| start <= phase) - 1].1
    }

    /// Each value, with the time from which it holds.
    pub fn steps(&self) -> &[(Duration, T)] {
        &self.steps
    }
}
