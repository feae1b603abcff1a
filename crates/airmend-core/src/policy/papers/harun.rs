//! `eafec`, `mend` and `enafec`, from Harun and Ghazali, "A Performance Study of Adaptive FEC Mechanism for Video
//! Transmission over 802.11 WLANs". They share two averages, and count repair in whole blocks.

use super::blocks::BlockRule;
use crate::config::SenderConfig;
use crate::model::ramp;
use crate::policy::interface::PolicyContext;

/// `th3` and `th4`, in retries for each packet. The paper gives no thresholds.
const RETRY_THRESHOLDS: [f64; 2] = [0.1, 1.0];

/// The weight of the old average, and `α`, the queue's part in `mend`'s sum.
const OLD_WEIGHT: f64 = 0.9;
const QUEUE_PART: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::policy) enum Variant {
    /// The queue sets a ceiling of up to four blocks, and retries scale it.
    Eafec,
    /// The weighted sum of an answer from the queue and one from retries (Fig. 3).
    Mend,
    /// `mend` with blocks of 12, a queue weight that follows retries, and at most one block of repair (section 4).
    Enafec,
}

#[derive(Debug)]
pub(in crate::policy) struct Harun {
    variant: Variant,
    queue_thresholds: [f64; 2],
    queue: f64,
    retries: f64,
}

impl Harun {
    pub fn new(config: &SenderConfig, variant: Variant) -> Self {
        Self {
            variant,
            queue_thresholds: [config.queue_low as f64, config.queue_high as f64],
            queue: 0.0,
            retries: 0.0,
        }
    }
}

impl BlockRule for Harun {
    fn size(&self, _: &PolicyContext<'_>) -> Option<usize> {
        (self.variant == Variant::Enafec).then_some(12)
    }

    fn repair(&mut self, context: &PolicyContext<'_>, k: usize, _: usize) -> f64 {
        self.retries += (1.0 - OLD_WEIGHT) * (context.path.retries - self.retries);
        let by_retries = ramp(self.retries, RETRY_THRESHOLDS[0], RETRY_THRESHOLDS[1]);
        let old_weight =
            if self.variant == Variant::Enafec { (0.5 * (1.0 - by_retries)).max(0.1) } else { OLD_WEIGHT };
        self.queue += (1.0 - old_weight) * (context.path.queue - self.queue);
        let by_queue = 1.0 - ramp(self.queue, self.queue_thresholds[0], self.queue_thresholds[1]);

        let sum = QUEUE_PART * by_queue + (1.0 - QUEUE_PART) * by_retries;
        let blocks = match self.variant {
            Variant::Eafec => 4.0 * by_queue * by_retries,
            Variant::Mend => 4.0 * sum,
            Variant::Enafec => sum,
        };
        // Halves round down, so that an empty queue alone does not make `enafec` send.
        libm::ceil(blocks - 0.5).max(0.0) * k as f64
    }
}
