//! Scales another rule's repair down as the queue grows (Lin, Shieh and Hwang, Table I).
//!
//! Over `sfec` this is `red`, and over the quality model it is `ered`.

use super::blocks::BlockRule;
use crate::config::SenderConfig;
use crate::model::ramp;
use crate::policy::interface::PolicyContext;

/// `Q_weight`, which is the weight of the new sample.
const NEW_SAMPLE_WEIGHT: f64 = 0.9;

#[derive(Debug)]
pub(in crate::policy) struct Red<R> {
    rule: R,
    low: f64,
    high: f64,
    queue: f64,
}

impl<R> Red<R> {
    pub fn new(config: &SenderConfig, rule: R) -> Self {
        Self { rule, low: config.queue_low as f64, high: config.queue_high as f64, queue: 0.0 }
    }
}

impl<R: BlockRule> BlockRule for Red<R> {
    fn repair(&mut self, context: &PolicyContext<'_>, k: usize, full: usize) -> f64 {
        self.queue += NEW_SAMPLE_WEIGHT * (context.path.queue - self.queue);
        libm::round(self.rule.repair(context, k, full) * (1.0 - ramp(self.queue, self.low, self.high)))
    }
}
