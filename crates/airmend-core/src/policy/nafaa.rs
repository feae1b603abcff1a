//! `conventional` and `loss-pattern`, from Nafaa, Taleb and Murphy, "Forward Error Correction Strategies for
//! Media Streaming over Wireless Networks". Each works from the latest 300 packets that were reported.

use airmend_gf::MAX_WINDOW;

use super::Scene;
use super::blocks::BlockRule;

/// Just enough repair for the mean loss: h = p·k / (1 − p).
#[derive(Debug)]
pub(super) struct Conventional;

impl BlockRule for Conventional {
    fn repair(&mut self, scene: &Scene<'_>, k: usize, _: usize) -> f64 {
        let loss =
            scene.signals.segment.map_or(scene.signals.loss, |segment| segment.pattern.loss()).min(0.9);
        loss * k as f64 / (1.0 - loss)
    }
}

/// One burst to a block: k is the mean distance between bursts, and h their mean length.
#[derive(Debug)]
pub(super) struct LossPattern;

/// The mean burst and the mean distance. Until a stretch has been reported they follow from the averages.
fn pattern(scene: &Scene<'_>) -> (f64, f64) {
    let (loss, burst) = (scene.signals.loss, scene.signals.burst);
    scene.signals.segment.map_or((burst, burst * (1.0 - loss) / loss), |segment| {
        (segment.pattern.mean_burst(), segment.pattern.mean_distance())
    })
}

impl BlockRule for LossPattern {
    fn size(&self, scene: &Scene<'_>) -> Option<usize> {
        Some(libm::round(pattern(scene).1.min(MAX_WINDOW as f64)) as usize)
    }

    /// A block that the budget cuts short gets its part of h.
    fn repair(&mut self, scene: &Scene<'_>, k: usize, full: usize) -> f64 {
        let (burst, distance) = pattern(scene);
        if distance.is_finite() { libm::ceil(burst) * k as f64 / full as f64 } else { 0.0 }
    }
}
