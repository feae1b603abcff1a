//! `pfr`, `only-fec` and `only-pfr`: each frame is a block, and its type sets its repair (Feng et al., section 3.2).

use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use airmend_media::FrameType;

use super::blocks::repair_block;
use crate::config::SenderConfig;
use crate::model::FengGoal;
use crate::policy::interface::{Action, Policy, PolicyContext};
use crate::time::{Time, ms};

/// Without a marker, a pause this long ends a frame.
const FRAME_GAP: Duration = ms(4);

/// A stream without I frames gets a new plan after this many frames: two seconds of most cameras.
const MAX_PLAN_FRAMES: u32 = 60;

#[derive(Debug)]
pub(in crate::policy) struct Feng {
    goal: FengGoal,
    weights: [f64; 3],
    /// The repair for each type of frame, and the packets that it was planned for.
    plan: Option<([usize; 3], [usize; 3])>,
    frames_since_plan: u32,
    /// The open frame's numbers, and when it closes by itself.
    open: Option<(Range<u64>, Time)>,
}

impl Feng {
    pub fn new(config: &SenderConfig, goal: FengGoal) -> Self {
        Self { goal, weights: config.unequal, plan: None, frames_since_plan: 0, open: None }
    }

    fn close(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        let Some((numbers, _)) = self.open.take() else { return };
        let kind = context.sent.get(numbers.end - 1).map_or(FrameType::P, |last| last.label.likely_kind());
        self.frames_since_plan += 1;
        // The plan is made at each I frame, or every so often in a stream that has none.
        if kind == FrameType::I || self.frames_since_plan > MAX_PLAN_FRAMES {
            self.plan = None;
            self.frames_since_plan = 0;
        }
        let (repair, sizes) = *self.plan.get_or_insert_with(|| {
            (context.video.feng_repair(self.goal, context.path.failure_loss), context.video.frame_packets())
        });
        // The paper's frames are all of one size. A real one gets repair in proportion to its own.
        let scale = (numbers.end - numbers.start) as f64 / sizes[kind as usize] as f64;
        repair_block(
            numbers,
            libm::round(repair[kind as usize] as f64 * scale * self.weights[kind as usize]) as usize,
            actions,
        );
    }
}

impl Policy for Feng {
    fn on_media(&mut self, context: &PolicyContext<'_>, number: u64, actions: &mut Vec<Action>) {
        let sent = &context.sent[number];
        if sent.label.starts_frame {
            self.close(context, actions);
        }
        let first = self.open.as_ref().map_or(number, |(numbers, _)| numbers.start);
        let started = context.sent.get(first).map_or(sent.at, |first| first.at);
        self.open = Some((first..number + 1, (sent.at + FRAME_GAP).min(started + context.path.latency / 2)));
        if sent.label.ends_frame {
            self.close(context, actions);
        }
    }

    fn on_timeout(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        self.close(context, actions);
    }

    fn deadline(&self) -> Option<Time> {
        self.open.as_ref().map(|&(_, closes)| closes)
    }
}
