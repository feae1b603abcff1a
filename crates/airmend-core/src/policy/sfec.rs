//! `sfec`: one code for every link (Lin, Shieh and Hwang, section IV-D).

use super::Scene;
use super::blocks::BlockRule;

/// Holds the repair for a full block.
#[derive(Debug)]
pub(super) struct Sfec(pub usize);

impl BlockRule for Sfec {
    fn repair(&mut self, _: &Scene<'_>, k: usize, full: usize) -> f64 {
        (self.0 * k).div_ceil(full) as f64
    }
}
