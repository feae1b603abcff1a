//! `cl`: serves the worst receiver of a group (Bajic et al., as in Lin, Shieh and Hwang, section II-B).

use super::blocks::BlockRule;
use crate::model::{least, residual_loss};
use crate::policy::interface::PolicyContext;

/// The residual loss that every receiver should stay under.
const TARGET: f64 = 0.001;

#[derive(Debug)]
pub(in crate::policy) struct Cl;

impl BlockRule for Cl {
    fn repair(&mut self, context: &PolicyContext<'_>, k: usize, full: usize) -> f64 {
        least(full, |h| residual_loss(k, h, context.path.worst_loss) <= TARGET) as f64
    }
}
