//! `acfec`: repair from the radio's failures, whatever the queue (Lin, Shieh and Hwang, section II-C).
//!
//! Their Table VI gives it the same `h` as `ered` at each loss, so it uses the model on the paper's own clip.

use super::Scene;
use super::blocks::BlockRule;
use crate::Config;
use crate::model::{LIN_BLOCK, LIN_TARGET, VideoShape, least_repair};

#[derive(Debug)]
pub(super) struct Acfec {
    k: usize,
}

impl Acfec {
    pub fn new(config: &Config) -> Self {
        Self { k: config.block.unwrap_or(LIN_BLOCK) }
    }
}

impl BlockRule for Acfec {
    fn size(&self, _: &Scene<'_>) -> usize {
        self.k
    }

    fn repair(&mut self, scene: &Scene<'_>, k: usize) -> usize {
        least_repair(&VideoShape::HIGHWAY, k, self.k, scene.signals.failure_loss, LIN_TARGET)
    }
}
