//! `instant`, `optimal-frame` and `gop`: repair to a loss target within a TCP-friendly rate, shedding frames by
//! priority (Shih, Shieh and Hwang, section 4).
//!
//! A [`FrameDropper`] decides on whole frames before they leave. The policy then only codes the blocks that it marked.

mod buffered;
mod dropper;
mod instant;

use alloc::vec::Vec;

pub(in crate::policy) use self::buffered::{OptimalFrame, WholeGop};
pub(crate) use self::dropper::{FrameBudget, FrameDropper, FramePlan};
pub(in crate::policy) use self::instant::Instant;
use super::blocks::repair_block;
use crate::policy::interface::{Action, Policy, PolicyContext};

#[derive(Debug, Default)]
pub(in crate::policy) struct PlannedBlocks {
    /// The first number of the open block.
    first: Option<u64>,
}

impl Policy for PlannedBlocks {
    fn on_media(&mut self, context: &PolicyContext<'_>, number: u64, actions: &mut Vec<Action>) {
        let first = *self.first.get_or_insert(number);
        if let Some(count) = context.sent[number].closes_block {
            repair_block(first..number + 1, count.into(), actions);
            self.first = None;
        }
    }
}
