//! Processes that decide which transmissions fail.

use std::sync::Arc;
use std::time::Duration;

use airmend_core::Time;
use airmend_core::model::{ExtendedGilbert, GILBERT_STATES};
use libm::{log, log1p};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::cycle::Cycle;

/// A share that fails, in runs of a mean length.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bursts {
    /// The share.
    pub rate: f64,
    /// The length, in transmissions.
    pub length: f64,
}

impl Bursts {
    pub(crate) const NONE: Self = Self { rate: 0.0, length: 1.0 };
    pub(crate) const ALL: Self = Self { rate: 1.0, length: 1.0 };

    /// The runs that come by chance alone.
    pub fn independent(rate: f64) -> Self {
        if rate < 1.0 { Self { rate, length: 1.0 / (1.0 - rate) } } else { Self::ALL }
    }
}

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
    /// Gilbert and Elliott's model: a good and a bad state, each with its own loss.
    GilbertElliott {
        /// The chance that each state lasts for another transmission, the good one first.
        stay: [f64; 2],
        /// The loss in each.
        loss: [f64; 2],
    },
    /// The chance of a failure depends on how many have come in a row.
    Runs(ExtendedGilbert),
    /// Gilbert's model for each bit, so that a long packet fails more often.
    BitErrors {
        /// The share of the bits that is wrong.
        rate: f64,
        /// The mean length of a run of them.
        length: f64,
    },
    /// Each pattern holds from its time on. Nothing fails before the first.
    Schedule(Vec<(Duration, Loss)>),
    /// A record of which transmissions failed. It starts at a place that the seed picks, and repeats.
    Replay(Arc<[bool]>),
    /// Gilbert's model, with figures that were measured over time.
    Cycle(Cycle<Bursts>),
}

impl Loss {
    /// Says what is impossible about it.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let are_shares = |values: &[f64]| values.iter().all(|value| (0.0..=1.0).contains(value));
        match *self {
            Self::Independent(rate) | Self::Bursts { rate, .. } | Self::Fades { rate, .. }
                if !are_shares(&[rate]) =>
            {
                Err("loss must be from 0% to 100%")
            }
            Self::Bursts { length, .. } if !(1.0..=1e6).contains(&length) => {
                Err("burst must be from 1 to 1000000 packets")
            }
            Self::Bursts { rate, length } if rate > length / (length + 1.0) => {
                Err("burst is too short to add up to that loss; lengthen it or lower the loss")
            }
            Self::Fades { length, .. } if length < Duration::from_micros(100) => {
                Err("fade must be at least 100us")
            }
            Self::GilbertElliott { stay, loss } if !are_shares([stay, loss].as_flattened()) => {
                Err("gilbert-elliott takes shares from 0% to 100%")
            }
            Self::Runs(model) if !are_shares(&model.loss_after) => {
                Err("loss-runs takes shares from 0% to 100%")
            }
            Self::BitErrors { rate, .. } if !(0.0..=0.5).contains(&rate) => {
                Err("bit-errors must be from 0% to 50%")
            }
            Self::BitErrors { length, .. } if !(1.0..=1e6).contains(&length) => {
                Err("bit-burst must be from 1 to 1000000 bits")
            }
            Self::Schedule(ref steps) if !steps.is_sorted_by(|a, b| a.0 < b.0) => {
                Err("schedule must have rising times")
            }
            Self::Schedule(ref steps) => steps.iter().try_for_each(|(_, loss)| loss.check()),
            Self::Replay(ref record) if record.is_empty() => Err("replay needs at least one packet"),
            _ => Ok(()),
        }
    }

    /// Whether the two directions of a link must draw the same numbers.
    fn is_reciprocal(&self) -> bool {
        match self {
            Self::Schedule(steps) => steps.iter().any(|(_, loss)| loss.is_reciprocal()),
            _ => matches!(self, Self::Fades { .. }),
        }
    }
}

/// The loss between the sender and one receiver.
#[derive(Debug)]
pub(crate) struct DuplexLoss {
    /// Towards the receiver.
    pub forward: LossProcess,
    /// Towards the sender.
    pub reverse: LossProcess,
}

impl DuplexLoss {
    pub fn new(loss: &Loss, seed: u64, receiver: usize) -> Self {
        let forward_stream = 2 * receiver as u64;
        let reverse_stream = if loss.is_reciprocal() { forward_stream } else { forward_stream + 1 };
        Self {
            forward: LossProcess::new(loss.clone(), seed, forward_stream),
            reverse: LossProcess::new(loss.clone(), seed, reverse_stream),
        }
    }
}

/// 2⁶⁴ over the golden ratio, which spreads neighbouring stream numbers over all bits of a seed.
pub(crate) const STREAM_SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

/// One run of a [`Loss`].
#[derive(Debug)]
pub(crate) struct LossProcess {
    loss: Loss,
    /// The steps of a schedule that are still to come, the next one last.
    steps: Vec<(Duration, Loss)>,
    rng: Pcg64Mcg,
    /// The state of a two-state model.
    is_bad: bool,
    /// For `Fades`: when the state next changes.
    until: Option<Time>,
    /// For `Runs`, the failures in a row. For `BitErrors`, the bits left in the state. For `Replay`, the
    /// transmissions so far.
    count: u64,
    /// Where a record starts. It is the same in every stream, so that receivers keep their common losses.
    offset: u64,
}

impl LossProcess {
    /// Processes with one seed draw different numbers if their `stream` differs.
    pub fn new(loss: Loss, seed: u64, stream: u64) -> Self {
        let rng = Pcg64Mcg::seed_from_u64(seed ^ stream.wrapping_mul(STREAM_SPREAD));
        let offset = Pcg64Mcg::seed_from_u64(seed).random::<u32>().into();
        let (loss, steps) = match loss {
            Loss::Schedule(steps) => (Loss::Independent(0.0), steps.into_iter().rev().collect()),
            loss => (loss, Vec::new()),
        };
        // Bits start with a change of state, which must be to the good one.
        let is_bad = matches!(loss, Loss::BitErrors { .. });
        Self { loss, steps, rng, is_bad, until: None, count: 0, offset }
    }

    /// Whether a transmission fails. Times must not fall from one call to the next.
    pub fn fails(&mut self, now: Time, bytes: usize) -> bool {
        self.follow_schedule(now);
        match self.loss {
            Loss::Independent(rate) => self.rng.random::<f64>() < rate,
            Loss::Bursts { rate, length } => self.is_in_burst(Bursts { rate, length }),
            Loss::Cycle(ref cycle) => self.is_in_burst(cycle.at(now - Time::ZERO)),
            Loss::Fades { rate, length } => self.is_in_fade(now, rate, length),
            Loss::GilbertElliott { stay, loss } => {
                if !self.rng.random_bool(stay[usize::from(self.is_bad)]) {
                    self.is_bad = !self.is_bad;
                }
                self.rng.random_bool(loss[usize::from(self.is_bad)])
            }
            Loss::Runs(model) => {
                let state = (self.count as usize).min(GILBERT_STATES - 1);
                let fails = self.rng.random_bool(model.loss_after[state]);
                self.count = if fails { self.count + 1 } else { 0 };
                fails
            }
            Loss::BitErrors { rate, length } => {
                rate > 0.0 && self.has_bit_error(8 * bytes as u64, rate, length)
            }
            Loss::Schedule(_) => false,
            Loss::Replay(ref record) => {
                self.count += 1;
                record[((self.offset + self.count) % record.len() as u64) as usize]
            }
        }
    }

    fn follow_schedule(&mut self, now: Time) {
        while let Some((from, loss)) = self.steps.pop_if(|(from, _)| Time::ZERO + *from <= now) {
            // A process that runs on time or on bits starts by changing its state.
            self.is_bad = matches!(loss, Loss::Fades { .. } | Loss::BitErrors { .. });
            self.loss = loss;
            self.until = Some(Time::ZERO + from);
            self.count = 0;
        }
    }

    fn is_in_burst(&mut self, Bursts { rate, length }: Bursts) -> bool {
        let draw = self.rng.random::<f64>();
        self.is_bad = if self.is_bad { draw >= 1.0 / length } else { draw < rate / (1.0 - rate) / length };
        self.is_bad |= rate >= 1.0;
        self.is_bad
    }

    /// Fades and the gaps between them take turns, each of exponential length.
    fn is_in_fade(&mut self, now: Time, rate: f64, length: Duration) -> bool {
        if rate <= 0.0 || rate >= 1.0 {
            return rate >= 1.0;
        }
        while self.until.is_none_or(|until| until <= now) {
            self.is_bad = self.until.is_some() && !self.is_bad;
            let mean = length.as_secs_f64() * if self.is_bad { 1.0 } else { (1.0 - rate) / rate };
            self.until = Some(self.until.unwrap_or(Time::ZERO) + exponential(&mut self.rng, mean));
        }
        self.is_bad
    }

    /// Runs the chain over a packet's bits, a whole stay in one state at a time.
    fn has_bit_error(&mut self, mut bits: u64, rate: f64, length: f64) -> bool {
        let mut has_error = false;
        while bits > 0 {
            if self.count == 0 {
                self.is_bad = !self.is_bad;
                let chance_to_leave = if self.is_bad { 1.0 } else { rate / (1.0 - rate) } / length;
                self.count = geometric(&mut self.rng, chance_to_leave);
            }
            let step = bits.min(self.count);
            bits -= step;
            self.count -= step;
            has_error |= self.is_bad;
        }
        has_error
    }
}

/// The trials up to and including the first success.
fn geometric(rng: &mut impl Rng, chance: f64) -> u64 {
    let failures = log(1.0 - rng.random::<f64>()) / log1p(-chance);
    (failures as u64).saturating_add(1)
}

pub(crate) fn exponential(rng: &mut impl Rng, mean_seconds: f64) -> Duration {
    Duration::try_from_secs_f64(-mean_seconds * log(1.0 - rng.random::<f64>())).unwrap_or(Duration::MAX)
}
