//! `sfec`: one code for every link (Lin, Shieh and Hwang, section IV-D).

use super::blocks::BlockRule;
use crate::policy::interface::PolicyContext;

/// Holds the repair for a full block.
#[derive(Debug)]
pub(in crate::policy) struct Sfec(pub usize);

impl BlockRule for Sfec {
    fn repair(&mut self, _: &PolicyContext<'_>, k: usize, full: usize) -> f64 {
        (self.0 * k).div_ceil(full) as f64
    }
}
