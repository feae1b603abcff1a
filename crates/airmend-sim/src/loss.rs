//! Processes that decide which transmissions fail.

use std::time::Duration;

use airmend_core::Time;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// A pattern of loss.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Loss {
    /// Each transmission fails by itself, with this chance.
    Independent(f64),
    /// Gilbert's model: runs of failures, counted in transmissions.
    Bursts {
        /// The share that fails.
        rate: f64,
        /// The mean length of a run.
        length: f64,
    },
    /// Outages that last for a time, however much is sent. They take both directions at once.
    Fades {
        /// The share of the time.
        rate: f64,
        /// The mean length of an outage.
        length: Duration,
    },
}

impl Loss {
    /// Says what is impossible about it.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let (Self::Independent(rate) | Self::Bursts { rate, .. } | Self::Fades { rate, .. }) = *self;
        match *self {
            _ if !(0.0..=1.0).contains(&rate) => Err("loss must be from 0% to 100%"),
            Self::Bursts { length, .. } if !(1.0..=1e6).contains(&length) => {
                Err("burst must be from 1 to 1000000 packets")
            }
            Self::Bursts { length, .. } if rate > length / (length + 1.0) => {
                Err("burst is too short to add up to that loss; lengthen it or lower the loss")
            }
            Self::Fades { length, .. } if length < Duration::from_micros(100) => {
                Err("fade must be at least 100us")
            }
            _ => Ok(()),
        }
    }

    /// Whether the two directions of a link must draw the same numbers.
    pub(crate) fn is_reciprocal(&self) -> bool {
        matches!(self, Self::Fades { .. })
    }
}

/// One run of a [`Loss`].
#[derive(Debug)]
pub(crate) struct LossProcess {
    loss: Loss,
    rng: Pcg64Mcg,
    is_bad: bool,
    /// When the state next changes, for a process that runs on time.
    until: Option<Time>,
}

impl LossProcess {
    /// `lane` tells apart the processes that share a seed.
    pub fn new(loss: Loss, seed: u64, lane: u64) -> Self {
        let rng = Pcg64Mcg::seed_from_u64(seed ^ lane.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        Self { loss, rng, is_bad: false, until: None }
    }

    /// Whether a transmission fails. Times must not fall from one call to the next.
    pub fn fails(&mut self, now: Time) -> bool {
        match self.loss {
            Loss::Independent(rate) => self.is_bad = self.rng.random::<f64>() < rate,
            Loss::Bursts { rate, length } => {
                let draw = self.rng.random::<f64>();
                self.is_bad =
                    if self.is_bad { draw >= 1.0 / length } else { draw < rate / (1.0 - rate) / length };
            }
            Loss::Fades { rate, .. } if rate <= 0.0 || rate >= 1.0 => self.is_bad = rate >= 1.0,
            Loss::Fades { rate, length } => {
                while self.until.is_none_or(|until| until <= now) {
                    self.is_bad = self.until.is_some() && !self.is_bad;
                    let mean = length.as_secs_f64() * if self.is_bad { 1.0 } else { (1.0 - rate) / rate };
                    self.until = Some(self.until.unwrap_or(Time::ZERO) + exponential(&mut self.rng, mean));
                }
            }
        }
        self.is_bad
    }
}

pub(crate) fn exponential(rng: &mut impl Rng, mean_seconds: f64) -> Duration {
    Duration::try_from_secs_f64(-mean_seconds * (1.0 - rng.random::<f64>()).ln()).unwrap_or(Duration::MAX)
}
