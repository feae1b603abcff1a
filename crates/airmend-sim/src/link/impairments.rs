//! Troubles that lie outside a link's queue: a policer before it, and jitter and other queues behind it.

use std::time::Duration;

use airmend_core::Time;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::settings::LinkSettings;
use crate::cycle::Cycle;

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
    wait: Option<Cycle<Duration>>,
    /// When the latest packet was through that wait.
    waited_until: Time,
    rng: Pcg64Mcg,
}

impl Impairments {
    pub fn new(link: &LinkSettings) -> Self {
        let rng = Pcg64Mcg::seed_from_u64(link.seed ^ JITTER_SALT);
        Self {
            policer: link.policer,
            tokens: POLICER_DEPTH,
            filled: Time::ZERO,
            jitter: link.jitter,
            wait: link.wait.clone(),
            waited_until: Time::ZERO,
            rng,
        }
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

    /// When a packet from the sender is through the queue of other traffic, if it is through its own at `done`.
    pub fn wait(&mut self, done: Time) -> Time {
        let Some(wait) = &self.wait else { return done };
        self.waited_until = self.waited_until.max(done + wait.at(done - Time::ZERO));
        self.waited_until
    }

    /// How much longer than the link's delay the next packet takes.
    pub fn jitter(&mut self) -> Duration {
        if self.jitter.is_zero() { self.jitter } else { self.jitter.mul_f64(self.rng.random()) }
    }
}
