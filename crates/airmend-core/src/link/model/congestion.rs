//! Tells a standing queue from the one that a key frame builds for a moment.

use core::time::Duration;

use crate::time::{Time, ms};

/// The least or greatest of recent samples, over one to two periods.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Extremes {
    /// The least and the greatest, in the period before and in this one.
    periods: [Option<(f64, f64)>; 2],
    ends: Time,
}

impl Extremes {
    pub fn add(&mut self, now: Time, period: Duration, sample: f64) {
        if now >= self.ends {
            self.periods = [self.periods[1].filter(|_| now < self.ends + period), None];
            self.ends = now + period;
        }
        self.periods[1] = Some(
            self.periods[1].map_or((sample, sample), |(least, most)| (least.min(sample), most.max(sample))),
        );
    }

    /// Zero until a whole period has been seen.
    pub fn least(&self) -> f64 {
        self.periods.iter().map(|period| period.map_or(0.0, |(least, _)| least)).fold(f64::MAX, f64::min)
    }

    /// The greatest, if samples may have ceased.
    pub fn greatest_at(mut self, now: Time, period: Duration) -> f64 {
        self.add(now, period, 0.0);
        self.greatest()
    }

    pub fn greatest(&self) -> f64 {
        self.periods.iter().flatten().map(|&(_, most)| most).fold(0.0, f64::max)
    }
}

/// Delays on the way out, in seconds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct QueueDelays {
    /// The least over about 100 ms.
    pub brief: f64,
    /// The least over about a second. A key frame's queue has drained by then.
    pub lasting: f64,
    /// The greatest over a few seconds.
    pub peak: f64,
}

/// The share of its wanted repair that a link has recently had room for.
///
/// It falls at once and recovers slowly. On a link that is nearly full, a moment without a queue shows a rate that is too high.
#[derive(Debug)]
pub(super) struct Headroom {
    share: f64,
    updated: Time,
}

impl Headroom {
    /// From none, the share is whole again after this long.
    const RECOVERY: Duration = ms(4000);

    pub fn new() -> Self {
        Self { share: 1.0, updated: Time::ZERO }
    }

    pub fn update(&mut self, now: Time, congestion: f64) -> f64 {
        let elapsed = now - core::mem::replace(&mut self.updated, now);
        self.share = (self.share + elapsed.div_duration_f64(Self::RECOVERY)).min(1.0 - congestion);
        self.share
    }
}
