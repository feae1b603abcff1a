//! `sfec`: one code for every link (Lin, Shieh and Hwang, section IV-D).

use super::Scene;
use super::blocks::BlockRule;
use crate::Config;
use crate::model::LIN_BLOCK;

#[derive(Debug)]
pub(super) struct Sfec {
    k: usize,
    h: usize,
}

impl Sfec {
    pub fn new(config: &Config) -> Self {
        Self { k: config.block.unwrap_or(LIN_BLOCK), h: config.repair }
    }
}

impl BlockRule for Sfec {
    fn size(&self, _: &Scene<'_>) -> usize {
        self.k
    }

    fn repair(&mut self, _: &Scene<'_>, k: usize) -> usize {
        (self.h * k).div_ceil(self.k)
    }
}
