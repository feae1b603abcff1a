//! `cl`: serves the worst receiver of a group (Bajic et al., as in Lin, Shieh and Hwang, section II-B).

use super::Scene;
use super::blocks::BlockRule;
use crate::model::{least, residual_loss};

/// The residual loss that every receiver should stay under.
const TARGET: f64 = 0.001;

#[derive(Debug)]
pub(super) struct Cl;

impl BlockRule for Cl {
    fn repair(&mut self, scene: &Scene<'_>, k: usize, full: usize) -> f64 {
        least(full, |h| residual_loss(k, h, scene.signals.worst_loss) <= TARGET) as f64
    }
}
