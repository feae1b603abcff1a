//! The overhead cap: a token bucket that the media fills, one second deep.

use core::time::Duration;

use crate::link::model::MIN_OVERHEAD_RATE;
use crate::time::{Time, ms};

/// Kept back from repair. Without announcements and probes a receiver would stall.
const CONTROL_RESERVE: f64 = 600.0;

const SLICES: usize = 10;
const SLICE: Duration = ms(100);

#[derive(Debug)]
pub(super) struct TokenBucket {
    share: f64,
    tokens: f64,
    /// What the media earned in each tenth of the last second.
    earned: [f64; SLICES],
    current: usize,
    slice_end: Time,
}

impl TokenBucket {
    pub fn new(share: f64) -> Self {
        Self { share, tokens: MIN_OVERHEAD_RATE, earned: [0.0; SLICES], current: 0, slice_end: Time::ZERO }
    }

    pub fn earn(&mut self, now: Time, media_bytes: usize) {
        self.advance(now);
        let earned = self.share * media_bytes as f64;
        self.earned[self.current] += earned;
        self.tokens += earned;
    }

    pub fn advance(&mut self, now: Time) {
        if now - self.slice_end > SLICE * SLICES as u32 {
            self.slice_end = now.before(SLICE * SLICES as u32);
        }
        while self.slice_end <= now {
            let below_floor = MIN_OVERHEAD_RATE - self.earned.iter().sum::<f64>();
            self.tokens += below_floor.max(0.0) / SLICES as f64;
            self.current = (self.current + 1) % SLICES;
            self.earned[self.current] = 0.0;
            self.tokens = self.tokens.min(self.depth());
            self.slice_end += SLICE;
        }
    }

    fn depth(&self) -> f64 {
        self.earned.iter().sum::<f64>().max(MIN_OVERHEAD_RATE)
    }

    /// How full the bucket is, from 0 to about 1.
    pub fn fill(&self) -> f64 {
        self.tokens / self.depth()
    }

    /// The bytes that any packet may spend now.
    pub fn balance(&self) -> usize {
        self.tokens as usize
    }

    /// The bytes that repair may spend now, if it must leave this share of a full bucket.
    pub fn repair_allowance(&self, floor: f64) -> usize {
        (self.tokens - CONTROL_RESERVE - floor * self.depth()) as usize
    }

    pub fn spend(&mut self, bytes: usize) {
        self.tokens -= bytes as f64;
    }
}
