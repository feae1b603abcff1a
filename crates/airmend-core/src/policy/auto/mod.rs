//! `auto`: retransmission where an answer can come in time, and FEC in advance where it cannot.

mod group;
mod group_blocks;

mod key_frames;
mod probe;
mod retransmit;
mod room;
mod sliding;
mod triage;

use alloc::vec::Vec;

use self::group::GroupAnswers;
use self::group_blocks::GroupBlocks;
pub(super) use self::group_blocks::key_frames_fit;

use self::key_frames::KeyFrames;
use self::probe::TailProbe;
use self::retransmit::Retransmitter;
use self::sliding::SlidingFec;
use super::interface::{Action, NackedPackets, Policy, PolicyContext};
use crate::time::{Time, earliest};

#[derive(Debug, Default)]
pub(super) struct Auto {
    probe: TailProbe,
    sliding: SlidingFec,
    blocks: GroupBlocks,

    key_frames: KeyFrames,
    retransmitter: Retransmitter,
    group: GroupAnswers,
}

impl Policy for Auto {
    fn on_media(&mut self, context: &PolicyContext<'_>, number: u64, actions: &mut Vec<Action>) {
        self.probe.on_media(context, number);
        self.sliding.on_media(context);
        self.blocks.on_media(context, number, actions);
        self.key_frames.on_media(context, number, actions);
    }

    fn on_nack(&mut self, context: &PolicyContext<'_>, nack: &NackedPackets<'_>, actions: &mut Vec<Action>) {
        self.key_frames.on_nack(context, nack, actions);
        if context.path.group {
            self.group.answer(context, nack, actions);
        } else {
            self.probe.on_nack(context, nack, actions);
            self.retransmitter.on_nack(context, nack, actions);
        }
    }

    fn on_timeout(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        self.retransmitter.on_timeout(context, actions);
        self.sliding.on_timeout(context, actions);
        self.blocks.on_timeout(context, actions);
        self.probe.on_timeout(context, actions);
    }

    fn deadline(&self) -> Option<Time> {
        earliest([
            self.probe.deadline(),
            self.sliding.deadline(),
            self.blocks.deadline(),
            self.retransmitter.deadline(),
        ])
    }

    fn repairs_late(&self) -> bool {
        true
    }
}
