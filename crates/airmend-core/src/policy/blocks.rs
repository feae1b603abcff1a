//! Cuts a stream into blocks, for the policies that only say how much repair a block gets.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt::Debug;

use airmend_gf::{MAX_WINDOW, ROWS};
use arrayvec::ArrayVec;

use super::{Order, Policy, Scene};
use crate::model::LIN_BLOCK;
use crate::window::{MAX_STRIDE, Member, Window};
use crate::{Config, Time};

pub(super) trait BlockRule: Debug + Send + 'static {
    /// The sources in a full block, where the rule has its own idea. A change waits for the next block.
    fn size(&self, _scene: &Scene<'_>) -> Option<usize> {
        None
    }

    /// The repair for a block that closed with `k` sources of a full `full`. A fraction is carried to the next.
    fn repair(&mut self, scene: &Scene<'_>, k: usize, full: usize) -> f64;
}

/// The blocks being filled, woven together if there are several.
#[derive(Debug)]
struct Group {
    first: u64,
    end: u64,
    size: usize,
    full_at: u64,
    deadline: Time,
}

#[derive(Debug)]
pub(super) struct Blocks<R> {
    rule: R,
    size: Option<usize>,
    depth: usize,
    weights: [f64; 3],
    carried: f64,
    open: Option<Group>,
}

impl<R: BlockRule> Blocks<R> {
    pub fn boxed(config: &Config, rule: R) -> Box<dyn Policy> {
        Box::new(Self {
            rule,
            size: config.block,
            depth: config.interleave,
            weights: config.unequal,
            carried: 0.0,
            open: None,
        })
    }

    fn close(&mut self, scene: &Scene<'_>, orders: &mut Vec<Order>) {
        let Some(Group { first, end, size, .. }) = self.open.take() else { return };
        let mut blocks = ArrayVec::<_, MAX_STRIDE>::new();
        for start in (first..end).take(self.depth) {
            let window = Window::woven(start, end, self.depth);
            let weight = |member: Member| {
                scene
                    .sent
                    .get(member.number)
                    .map_or(1.0, |sent| self.weights[sent.label.likely_kind() as usize])
            };
            let weight = window.members().map(weight).sum::<f64>() / f64::from(window.count);
            let owed = self.carried + self.rule.repair(scene, window.count.into(), size) * weight;
            let count = libm::floor(owed + 1e-9);
            self.carried = owed - count;
            blocks.push((window, (count as usize).min(ROWS)));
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
        let group = self.open.get_or_insert_with(|| {
            let size = self.size.or_else(|| self.rule.size(scene)).unwrap_or(LIN_BLOCK).clamp(1, MAX_WINDOW);
            // The other half of the budget is for the repair's own queueing and for the link's jitter.
            let deadline = scene.sent[number].at + scene.signals.latency / 2;
            Group { first: number, end: number, size, full_at: number + (size * self.depth) as u64, deadline }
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
