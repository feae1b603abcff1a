//! The loss, from the radio's own counters.

use core::time::Duration;

use crate::model::{LIN_BLOCK, attempt_loss};
use crate::time::Time;

/// `RT_weight` of Lin, Shieh and Hwang. It is the weight of the new sample (eq. 5).
const NEW_SAMPLE_WEIGHT: f64 = 0.9;

/// Failures are as rare as losses in a report, so they need as long a memory, in packets.
const FAILURE_MEMORY: f64 = 600.0;

/// Readings older than this no longer count.
const MAX_AGE: Duration = Duration::from_secs(2);

/// What the radio did for one station since the previous sample.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct RadioSample {
    /// Packets that it finished with, delivered or not.
    pub packets: u32,
    /// Attempts after the first, over all of them.
    pub retries: u32,
    /// Packets that it gave up on.
    pub failed: u32,
    /// Packets waiting in its queue now, if it can tell.
    pub queue: Option<f64>,
}

impl RadioSample {
    /// A sample with these counts.
    pub fn new(packets: u32, retries: u32, failed: u32, queue: Option<f64>) -> Self {
        Self { packets, retries, failed, queue }
    }
}

/// What the counters say.
#[derive(Clone, Copy, Debug)]
pub(super) struct RadioLoss {
    pub per_attempt: f64,
    /// The loss after all attempts, foreseen from the retries.
    pub foreseen: f64,
    /// The loss after all attempts, as counted.
    pub failures: f64,
    /// The retries for each packet in the latest sample.
    pub retries: f64,
}

#[derive(Debug, Default)]
struct Counters {
    packets: f64,
    retries: f64,
    failed: f64,
}

#[derive(Debug, Default)]
pub(super) struct Radio {
    /// What does not yet make up a block.
    pending: Counters,
    /// All blocks so far, with fading weights.
    remembered: Counters,
    estimate: Option<(Time, RadioLoss)>,
}

impl Radio {
    pub fn add(&mut self, now: Time, sample: RadioSample, attempts: Option<u32>) {
        self.pending.packets += f64::from(sample.packets);
        self.pending.retries += f64::from(sample.retries);
        self.pending.failed += f64::from(sample.failed.min(sample.packets));
        if self.pending.packets < LIN_BLOCK as f64 {
            return;
        }
        let Counters { packets, retries, failed } = core::mem::take(&mut self.pending);
        let weight = libm::exp(-packets / FAILURE_MEMORY);
        let all = &mut self.remembered;
        all.packets = all.packets * weight + packets;
        all.retries = all.retries * weight + retries;
        all.failed = all.failed * weight + failed;
        let failures = all.failed / all.packets;

        let (per_attempt, foreseen) = match attempts {
            Some(limit @ 2..) => {
                let sample = attempt_loss(packets, retries, limit);
                let old = self.estimate.map_or(sample, |(_, old)| old.per_attempt);
                let per_attempt = NEW_SAMPLE_WEIGHT * sample + (1.0 - NEW_SAMPLE_WEIGHT) * old;
                (per_attempt, libm::pow(per_attempt, limit.into()))
            }
            // Real radios have no fixed limit. Then eq. 2 has no exponent, and only the failures tell what is lost.
            _ => ((all.retries + all.failed) / (all.packets + all.retries), failures),
        };
        self.estimate =
            Some((now, RadioLoss { per_attempt, foreseen, failures, retries: retries / packets }));
    }

    pub fn loss(&self, now: Time) -> Option<RadioLoss> {
        self.estimate.filter(|&(at, _)| now - at < MAX_AGE).map(|(_, loss)| loss)
    }
}
