//! `conventional` and `loss-pattern`, from Nafaa, Taleb and Murphy, "Forward Error Correction Strategies for
//! Media Streaming over Wireless Networks". Each works from the latest 300 packets that were reported.

use airmend_gf::MAX_WINDOW;

use super::blocks::BlockRule;
use crate::policy::interface::PolicyContext;

/// Just enough repair for the mean loss: h = p·k / (1 − p).
#[derive(Debug)]
pub(in crate::policy) struct Conventional;

impl BlockRule for Conventional {
    fn repair(&mut self, context: &PolicyContext<'_>, k: usize, _: usize) -> f64 {
        let loss = context.path.segment.map_or(context.path.loss, |segment| segment.pattern.loss()).min(0.9);
        loss * k as f64 / (1.0 - loss)
    }
}

/// One burst to a block: k is the mean distance between bursts, and h their mean length.
#[derive(Debug)]
pub(in crate::policy) struct LossPattern;

/// The mean burst and the mean distance. Until a stretch has been reported they follow from the averages.
fn pattern(context: &PolicyContext<'_>) -> (f64, f64) {
    let loss = context.path.loss;
    let burst = context.path.burst;
    context.path.segment.map_or((burst, burst * (1.0 - loss) / loss), |segment| {
        (segment.pattern.mean_burst(), segment.pattern.mean_distance())
    })
}

impl BlockRule for LossPattern {
    fn size(&self, context: &PolicyContext<'_>) -> Option<usize> {
        Some(libm::round(pattern(context).1.min(MAX_WINDOW as f64)) as usize)
    }

    /// A block that the budget cuts short gets its part of h.
    fn repair(&mut self, context: &PolicyContext<'_>, k: usize, full: usize) -> f64 {
        let (burst, distance) = pattern(context);
        if distance.is_finite() { libm::ceil(burst) * k as f64 / full as f64 } else { 0.0 }
    }
}
