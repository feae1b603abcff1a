//! `auto`: repair on request where an answer can come in time, and in advance where it cannot.

mod group;
mod probe;
mod resend;
mod sliding;
mod tactic;

use alloc::vec::Vec;

use self::group::GroupAnswers;
use self::probe::TailProbe;
use self::sliding::Sliding;
pub(super) use self::tactic::Tactic;
use super::{Ask, Order, Policy, Scene};
use crate::Time;
use crate::time::earliest;

#[derive(Debug, Default)]
pub(super) struct Auto {
    probe: TailProbe,
    sliding: Sliding,
    group: GroupAnswers,
}

impl Policy for Auto {
    fn on_source(&mut self, scene: &Scene<'_>, number: u64, _: &mut Vec<Order>) {
        self.probe.on_source(scene, number);
        self.sliding.on_source(scene);
    }

    fn on_request(&mut self, scene: &Scene<'_>, ask: &Ask<'_>, orders: &mut Vec<Order>) {
        if scene.signals.group {
            self.group.answer(scene, ask, orders);
        } else {
            self.probe.on_request(scene, ask);
            resend::answer(scene, ask, orders);
        }
    }

    fn on_timeout(&mut self, scene: &Scene<'_>, orders: &mut Vec<Order>) {
        self.sliding.on_timeout(scene, orders);
        self.probe.on_timeout(scene, orders);
    }

    fn deadline(&self) -> Option<Time> {
        earliest([self.probe.deadline(), self.sliding.deadline()])
    }
}
