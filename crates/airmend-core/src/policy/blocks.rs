//! Cuts a stream into blocks, for the policies that only say how much repair a block gets.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt::Debug;

use airmend_gf::{MAX_WINDOW, ROWS};
use arrayvec::ArrayVec;

use super::{Order, Policy, Scene};
use crate::window::{MAX_STRIDE, Window};
use crate::{Config, Time};

pub(super) trait BlockRule: Debug + Send + 'static {
    /// The sources in a full block. A change waits for the next block.
    fn size(&self, scene: &Scene<'_>) -> usize;

    /// The repair packets for a block that closed with `k` sources.
    fn repair(&mut self, scene: &Scene<'_>, k: usize) -> usize;
}

/// The blocks being filled, woven together if there are several.
#[derive(Debug)]
struct Group {
    first: u64,
    end: u64,
    full_at: u64,
    deadline: Time,
}

#[derive(Debug)]
pub(super) struct Blocks<R> {
    rule: R,
    depth: usize,
    open: Option<Group>,
}

impl<R: BlockRule> Blocks<R> {
    pub fn boxed(config: &Config, rule: R) -> Box<dyn Policy> {
        Box::new(Self { rule, depth: config.interleave, open: None })
    }

    fn close(&mut self, scene: &Scene<'_>, orders: &mut Vec<Order>) {
        let Some(Group { first, end, .. }) = self.open.take() else { return };
        let mut blocks = ArrayVec::<_, MAX_STRIDE>::new();
        for start in (first..end).take(self.depth) {
            let window = Window::woven(start, end, self.depth);
            blocks.push((window, self.rule.repair(scene, window.count.into()).min(ROWS)));
            orders.push(Order::CountBlock);
        }
        if let [(window, count @ 1..)] = blocks[..] {
            return orders.push(Order::Repair { window, count });
        }
        // The repair is woven too, or one burst would take all of a block's.
        for round in 0..blocks.iter().map(|&(_, count)| count).max().unwrap_or(0) {
            let unfinished = blocks.iter().filter(|&&(_, count)| round < count);
            orders.extend(unfinished.map(|&(window, _)| Order::Repair { window, count: 1 }));
        }
    }
}

impl<R: BlockRule> Policy for Blocks<R> {
    fn on_source(&mut self, scene: &Scene<'_>, number: u64, orders: &mut Vec<Order>) {
        if self.open.as_ref().is_some_and(|group| number >= group.full_at) {
            self.close(scene, orders);
        }
        let group = self.open.get_or_insert_with(|| Group {
            first: number,
            end: number,
            full_at: number + (self.rule.size(scene).clamp(1, MAX_WINDOW) * self.depth) as u64,
            // The other half of the budget is for the repair's own queueing and for the link's jitter.
            deadline: scene.sent[number].at + scene.signals.latency / 2,
        });
        group.end = number + 1;
        if group.end == group.full_at {
            self.close(scene, orders);
        }
    }

    fn on_timeout(&mut self, scene: &Scene<'_>, orders: &mut Vec<Order>) {
        self.close(scene, orders);
    }

    fn deadline(&self) -> Option<Time> {
        self.open.as_ref().map(|group| group.deadline)
    }
}
