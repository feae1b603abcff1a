//! The loss rate and the length of its bursts, from one receiver's reports.

use core::time::Duration;

use crate::time::Time;

/// A report says only whether each packet arrived. At 5% loss, this many give the rate to about a tenth.
const MEMORY_PACKETS: f64 = 1000.0;

/// A slow stream would take minutes to send that many, by when the link is another one.
const MEMORY_SECONDS: f64 = 20.0;

/// Counts of media packets, which may be weighted.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Counts {
    pub expected: f64,
    pub lost: f64,
    pub bursts: f64,
    pub residual: f64,
}

impl Counts {
    pub fn weigh(&mut self, weight: f64, fresh: Self) {
        self.expected = self.expected * weight + fresh.expected;
        self.lost = self.lost * weight + fresh.lost;
        self.bursts = self.bursts * weight + fresh.bursts;
        self.residual = self.residual * weight + fresh.residual;
    }
}

#[derive(Debug)]
pub(super) struct LossAverage {
    counts: Counts,
    updated: Time,
    /// Media packets since the latest loss.
    clean_run: f64,
}

impl LossAverage {
    /// Starts from a light guess of 5%, which protects the first frames and which real counts soon outweigh.
    pub fn new(now: Time) -> Self {
        Self {
            counts: Counts { expected: 20.0, lost: 1.0, bursts: 1.0, residual: 0.0 },
            updated: now,
            clean_run: 0.0,
        }
    }

    pub fn add(&mut self, now: Time, fresh: Counts) {
        if fresh.expected == 0.0 {
            return;
        }
        self.clean_run = if fresh.lost == 0.0 { self.clean_run + fresh.expected } else { 0.0 };
        let age = (now - self.updated).min(Duration::from_secs(1)).as_secs_f64();
        let weight = libm::exp(-(fresh.expected / MEMORY_PACKETS).max(age / MEMORY_SECONDS));
        self.counts.weigh(if self.is_contradicted_by(fresh) { weight / 4.0 } else { weight }, fresh);
        self.updated = now;
    }

    pub fn loss(&self) -> f64 {
        self.counts.lost / self.counts.expected
    }

    pub fn residual(&self) -> f64 {
        self.counts.residual / self.counts.expected
    }

    /// Leans towards single losses while there are too few runs to tell.
    pub fn burst(&self) -> f64 {
        ((self.counts.lost + 0.5) / (self.counts.bursts + 0.5)).max(1.0)
    }

    /// Whether the link has changed: far more runs of loss than the average explains, or none for far too long.
    fn is_contradicted_by(&self, fresh: Counts) -> bool {
        let bursts_per_packet = self.counts.bursts / self.counts.expected;
        let expected_bursts = bursts_per_packet * fresh.expected;
        fresh.bursts > expected_bursts + 4.0 * libm::sqrt(expected_bursts) + 2.0
            || bursts_per_packet * self.clean_run > 7.0
    }
}
