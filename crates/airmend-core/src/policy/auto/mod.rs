//! `auto`: repair on request where an answer can come in time, and in advance where it cannot.

mod group;
mod mode;
mod probe;
mod retransmit;
mod sliding;

use alloc::vec::Vec;

use self::group::GroupAnswers;
pub(super) use self::mode::RecoveryMode;
use self::probe::TailProbe;
use self::sliding::Sliding;
use super::interface::{Action, NackedPackets, Policy, PolicyContext};
use crate::time::Time;
use crate::time::earliest;

#[derive(Debug, Default)]
pub(super) struct Auto {
    probe: TailProbe,
    sliding: Sliding,
    group: GroupAnswers,
}

impl Policy for Auto {
    fn on_media(&mut self, context: &PolicyContext<'_>, number: u64, _: &mut Vec<Action>) {
        self.probe.on_media(context, number);
        self.sliding.on_media(context);
    }

    fn on_nack(&mut self, context: &PolicyContext<'_>, nack: &NackedPackets<'_>, actions: &mut Vec<Action>) {
        if context.path.group {
            self.group.answer(context, nack, actions);
        } else {
            self.probe.on_nack(context, nack);
            retransmit::answer(context, nack, actions);
        }
    }

    fn on_timeout(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        self.sliding.on_timeout(context, actions);
        self.probe.on_timeout(context, actions);
    }

    fn deadline(&self) -> Option<Time> {
        earliest([self.probe.deadline(), self.sliding.deadline()])
    }
}
