//! The quality half of `ered`: the least repair that keeps frames decodable (Lin, Shieh and Hwang, section III).

use super::Scene;
use super::blocks::BlockRule;
use crate::model::{LIN_TARGET, least_repair};

#[derive(Debug)]
pub(super) struct Ered;

impl BlockRule for Ered {
    /// The paper's bound `h ≤ k` is taken for the full block: a lone packet may need several repairs.
    fn repair(&mut self, scene: &Scene<'_>, k: usize, full: usize) -> f64 {
        least_repair(scene.video, k, full, scene.signals.loss, LIN_TARGET) as f64
    }
}
