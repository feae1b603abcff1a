//! `none`: the baseline. Reports still flow, so it shows the link's loss at no cost in repair.

use alloc::vec::Vec;

use super::interface::{Action, Policy, PolicyContext};

#[derive(Debug)]
pub(super) struct NoRepair;

impl Policy for NoRepair {
    fn on_media(&mut self, _: &PolicyContext<'_>, _: u64, _: &mut Vec<Action>) {}
}
