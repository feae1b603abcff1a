//! `acfec`: repair from the radio's failures, whatever the queue (Lin, Shieh and Hwang, section II-C).
//!
//! Their Table VI gives it the same `h` as `ered` at each loss, so it uses the model on the paper's own clip.

use super::blocks::BlockRule;
use crate::model::{LIN_TARGET, VideoShape, least_repair};
use crate::policy::interface::PolicyContext;

#[derive(Debug)]
pub(in crate::policy) struct Acfec;

impl BlockRule for Acfec {
    fn repair(&mut self, context: &PolicyContext<'_>, k: usize, full: usize) -> f64 {
        least_repair(&VideoShape::HIGHWAY, k, full, context.path.failure_loss, LIN_TARGET) as f64
    }
}
