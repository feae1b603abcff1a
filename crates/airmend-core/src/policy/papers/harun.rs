//! `eafec`, `mend` and `enafec`, from Harun and Ghazali, "A Performance Study of Adaptive FEC Mechanism for Video
//! Transmission over 802.11 WLANs". They share two averages, and send up to four repair packets for a block.
//!
//! The paper calls each of those a block too. But its FEC efficiency, in Tables 1 to 3 and 6, counts each as one packet.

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
    /// The queue sets a ceiling of up to four packets, and retries scale it.
    Eafec,
    /// The weighted sum of an answer from the queue and one from retries (Fig. 3), for blocks of 12.
    Mend,
    /// `mend` with a queue weight that follows retries, and at most one repair packet (section 4).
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
        // Table 4's counts for `mend` are those of Tables 1 to 3 for this size.
        (self.variant != Variant::Eafec).then_some(12)
    }

    fn repair(&mut self, context: &PolicyContext<'_>, k: usize, full: usize) -> f64 {
        self.retries += (1.0 - OLD_WEIGHT) * (context.path.retries - self.retries);
        let by_retries = ramp(self.retries, RETRY_THRESHOLDS[0], RETRY_THRESHOLDS[1]);
        let old_weight =
            if self.variant == Variant::Enafec { (0.5 * (1.0 - by_retries)).max(0.1) } else { OLD_WEIGHT };
        self.queue += (1.0 - old_weight) * (context.path.queue - self.queue);
        let by_queue = 1.0 - ramp(self.queue, self.queue_thresholds[0], self.queue_thresholds[1]);

        let sum = QUEUE_PART * by_queue + (1.0 - QUEUE_PART) * by_retries;
        let packets = match self.variant {
            Variant::Eafec => 4.0 * by_queue * by_retries,
            Variant::Mend => 4.0 * sum,
            Variant::Enafec => sum,
        };
        // Halves round down, so that an empty queue alone does not make `enafec` send.
        libm::ceil(packets - 0.5).max(0.0) * k as f64 / full as f64
    }
}
