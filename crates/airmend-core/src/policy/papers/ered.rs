//! The quality half of `ered`: the least repair that keeps frames decodable (Lin, Shieh and Hwang, section III).

use super::blocks::BlockRule;
use crate::model::{LIN_TARGET, least_repair};
use crate::policy::interface::PolicyContext;

#[derive(Debug)]
pub(in crate::policy) struct Ered;

impl BlockRule for Ered {
    /// The paper's bound `h ≤ k` is taken for the full block: a lone packet may need several repairs.
    fn repair(&mut self, context: &PolicyContext<'_>, k: usize, full: usize) -> f64 {
        least_repair(context.video, k, full, context.path.loss, LIN_TARGET) as f64
    }
}
