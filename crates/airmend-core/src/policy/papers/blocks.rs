//! Cuts a stream into blocks, for the policies that only say how much repair a block gets.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt::Debug;
use core::ops::Range;

use airmend_gf::{MAX_WINDOW, ROWS};
use arrayvec::ArrayVec;

use crate::config::SenderConfig;
use crate::fec::{MAX_STRIDE, Member, Window};
use crate::model::LIN_BLOCK;
use crate::policy::interface::{Action, Policy, PolicyContext};
use crate::time::Time;

pub(in crate::policy) trait BlockRule: Debug + Send + 'static {
    /// The media packets in a full block, where the rule has its own idea. A change waits for the next block.
    fn size(&self, _scene: &PolicyContext<'_>) -> Option<usize> {
        None
    }

    /// The repair for a block that closed with `k` media packets of a full `full`. A fraction is carried to the next.
    fn repair(&mut self, context: &PolicyContext<'_>, k: usize, full: usize) -> f64;
}

/// The blocks being filled, interleaved if there are several.
#[derive(Debug)]
struct Group {
    first: u64,
    end: u64,
    size: usize,
    full_at: u64,
    deadline: Time,
}

#[derive(Debug)]
pub(in crate::policy) struct Blocks<R> {
    rule: R,
    size: Option<usize>,
    depth: usize,
    weights: [f64; 3],
    carried: f64,
    open: Option<Group>,
}

impl<R: BlockRule> Blocks<R> {
    pub fn boxed(config: &SenderConfig, rule: R) -> Box<dyn Policy> {
        Box::new(Self {
            rule,
            size: config.block,
            depth: config.interleave,
            weights: config.unequal,
            carried: 0.0,
            open: None,
        })
    }

    fn close(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        let Some(Group { first, end, size, .. }) = self.open.take() else { return };
        let mut blocks = ArrayVec::<_, MAX_STRIDE>::new();
        for start in (first..end).take(self.depth) {
            let window = Window::interleaved(start, end, self.depth);
            let weight = |member: Member| {
                context
                    .sent
                    .get(member.number)
                    .map_or(1.0, |sent| self.weights[sent.label.likely_kind() as usize])
            };
            let weight = window.members().map(weight).sum::<f64>() / f64::from(window.count);
            let owed = self.carried + self.rule.repair(context, window.count.into(), size) * weight;
            let count = libm::floor(owed + 1e-9);
            self.carried = owed - count;
            blocks.push((window, (count as usize).min(ROWS)));
            actions.push(Action::CountBlock);
        }
        if let [(window, count @ 1..)] = blocks[..] {
            actions.push(Action::Repair { window, count });
            return;
        }
        // The repair is interleaved too, or one burst would take all of a block's.
        for round in 0..blocks.iter().map(|&(_, count)| count).max().unwrap_or(0) {
            let unfinished = blocks.iter().filter(|&&(_, count)| round < count);
            actions.extend(unfinished.map(|&(window, _)| Action::Repair { window, count: 1 }));
        }
    }
}

impl<R: BlockRule> Policy for Blocks<R> {
    fn on_media(&mut self, context: &PolicyContext<'_>, number: u64, actions: &mut Vec<Action>) {
        if self.open.as_ref().is_some_and(|group| number >= group.full_at) {
            self.close(context, actions);
        }
        let group = self.open.get_or_insert_with(|| {
            let size =
                self.size.or_else(|| self.rule.size(context)).unwrap_or(LIN_BLOCK).clamp(1, MAX_WINDOW);
            // The other half of the budget is for the repair's own queueing and for the link's jitter.
            let deadline = context.sent[number].at + context.path.latency / 2;
            Group { first: number, end: number, size, full_at: number + (size * self.depth) as u64, deadline }
        });
        group.end = number + 1;
        if group.end == group.full_at {
            self.close(context, actions);
        }
    }

    fn on_timeout(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        self.close(context, actions);
    }

    fn deadline(&self) -> Option<Time> {
        self.open.as_ref().map(|group| group.deadline)
    }
}

/// Sends `count` symbols over one block of any size. Past one window's worth, several windows are interleaved.
pub(super) fn repair_block(numbers: Range<u64>, count: usize, actions: &mut Vec<Action>) {
    let first = numbers.start.max(numbers.end.saturating_sub((MAX_WINDOW * MAX_STRIDE) as u64));
    let stride = ((numbers.end - first) as usize).div_ceil(MAX_WINDOW);
    actions.push(Action::CountBlock);
    for offset in 0..stride.min(count) {
        let window = Window::interleaved(first + offset as u64, numbers.end, stride);
        actions.push(Action::Repair { window, count: (count - offset).div_ceil(stride).min(ROWS) });
    }
}
