//! The quality half of `ered`: the least repair that keeps frames decodable (Lin, Shieh and Hwang, section III).

use super::Scene;
use super::blocks::BlockRule;
use crate::Config;
use crate::model::{LIN_BLOCK, LIN_TARGET, least_repair};

#[derive(Debug)]
pub(super) struct Ered {
    k: usize,
}

impl Ered {
    pub fn new(config: &Config) -> Self {
        Self { k: config.block.unwrap_or(LIN_BLOCK) }
    }
}

impl BlockRule for Ered {
    fn size(&self, _: &Scene<'_>) -> usize {
        self.k
    }

    /// The paper's bound `h ≤ k` is taken for the full block: a lone packet may need several repairs.
    fn repair(&mut self, scene: &Scene<'_>, k: usize) -> usize {
        least_repair(scene.video, k, self.k, scene.signals.loss, LIN_TARGET)
    }
}
