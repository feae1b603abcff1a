//! The overhead cap: a token bucket that the media fills.

use crate::link::model::MIN_OVERHEAD_RATE;
use crate::time::Time;

/// Kept back from repair. Without announcements and probes a receiver would stall.
const CONTROL_RESERVE: f64 = 600.0;

/// The bucket holds what the media has earned in about this many seconds. So the cap holds over time, and even a tight
/// one can make an outage good.
const DEPTH_SECONDS: f64 = 10.0;

#[derive(Debug)]
pub(crate) struct TokenBucket {
    share: f64,
    tokens: f64,
    /// Fading sums of what has been earned: over the bucket's depth, and by the media alone over a second.
    depth: f64,
    rate: f64,
    updated: Option<Time>,
}

impl TokenBucket {
    pub fn new(share: f64) -> Self {
        Self { share, tokens: MIN_OVERHEAD_RATE, depth: MIN_OVERHEAD_RATE, rate: 0.0, updated: None }
    }

    pub fn earn(&mut self, now: Time, media_bytes: usize) {
        self.advance(now);
        let earned = self.share * media_bytes as f64;
        self.rate += earned;
        self.depth += earned;
        self.tokens += earned;
    }

    pub fn advance(&mut self, now: Time) {
        let elapsed = (now - self.updated.replace(now).unwrap_or(now)).as_secs_f64();
        // Close enough to e^-x, and much cheaper for each packet.
        self.rate /= 1.0 + elapsed;
        let granted = (MIN_OVERHEAD_RATE - self.rate).max(0.0) * elapsed;
        self.depth = ((self.depth + granted) / (1.0 + elapsed / DEPTH_SECONDS)).max(MIN_OVERHEAD_RATE);
        self.tokens = (self.tokens + granted).min(self.depth);
    }

    /// How full the bucket is, from 0 to 1.
    pub fn fill(&self) -> f64 {
        self.tokens / self.depth
    }

    /// The bytes that any packet may spend now.
    pub fn balance(&self) -> usize {
        self.tokens as usize
    }

    /// The bytes that repair may spend now, if it must leave this share of a full bucket.
    pub fn repair_allowance(&self, floor: f64) -> usize {
        (self.tokens - CONTROL_RESERVE - floor * self.depth) as usize
    }

    pub fn spend(&mut self, bytes: usize) {
        self.tokens -= bytes as f64;
    }
}
