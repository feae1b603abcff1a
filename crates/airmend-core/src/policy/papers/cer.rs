//! `cer`: holds the receiver's residual loss constant (Takahata et al., as in Lin, Shieh and Hwang, section II-B).

use super::blocks::BlockRule;
use crate::policy::interface::PolicyContext;

/// The residual loss that it steers towards, and the steps of repair for each tenfold miss.
const TARGET: f64 = 0.002;
const GAIN: f64 = 1.0;

#[derive(Debug, Default)]
pub(in crate::policy) struct Cer {
    /// Repair for each 8 media packets.
    repair: f64,
    serial: u64,
}

impl BlockRule for Cer {
    fn repair(&mut self, context: &PolicyContext<'_>, k: usize, _: usize) -> f64 {
        if let Some(segment) = context.path.segment.filter(|segment| segment.serial != self.serial) {
            self.serial = segment.serial;
            // A stretch with no loss at all counts as half the target, so the repair comes down slowly.
            self.repair = (self.repair
                + GAIN * libm::log10(segment.residual_loss.max(TARGET / 2.0) / TARGET))
            .clamp(0.0, 8.0);
        }
        self.repair * k as f64 / 8.0
    }
}
