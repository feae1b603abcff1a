//! `none`: the baseline. Reports still flow, so it shows the link's loss at no cost in repair.

use alloc::vec::Vec;

use super::{Order, Policy, Scene};

#[derive(Debug)]
pub(super) struct NoRepair;

impl Policy for NoRepair {
    fn on_source(&mut self, _: &Scene<'_>, _: u64, _: &mut Vec<Order>) {}
}
