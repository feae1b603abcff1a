//! Troubles that lie outside a link's queue: a policer before it, and jitter behind it.

use std::time::Duration;

use airmend_core::Time;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::settings::LinkSettings;

/// The bytes in a policer's bucket: 100 full packets.
const POLICER_DEPTH: f64 = 150_000.0;

/// Makes the jitter draw other numbers than the loss does from the same seed.
const JITTER_SALT: u64 = 0x717e << 32;

#[derive(Debug)]
pub(crate) struct Impairments {
    /// In bits a second.
    policer: Option<f64>,
    tokens: f64,
    filled: Time,
    jitter: Duration,
    rng: Pcg64Mcg,
}

impl Impairments {
    pub fn new(link: &LinkSettings) -> Self {
        let rng = Pcg64Mcg::seed_from_u64(link.seed ^ JITTER_SALT);
        Self { policer: link.policer, tokens: POLICER_DEPTH, filled: Time::ZERO, jitter: link.jitter, rng }
    }

    /// Whether the policer drops a packet of this many IP bytes from the sender.
    pub fn is_policed(&mut self, now: Time, ip_bytes: usize) -> bool {
        let Some(rate) = self.policer else { return false };
        let elapsed = now - std::mem::replace(&mut self.filled, now);
        self.tokens = (self.tokens + elapsed.as_secs_f64() * rate / 8.0).min(POLICER_DEPTH);
        let fits = self.tokens >= ip_bytes as f64;
        if fits {
            self.tokens -= ip_bytes as f64;
        }
        !fits
    }

    /// How much longer than the link's delay the next packet takes.
    pub fn jitter(&mut self) -> Duration {
        if self.jitter.is_zero() { self.jitter } else { self.jitter.mul_f64(self.rng.random()) }
    }
}
