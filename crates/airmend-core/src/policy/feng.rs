//! `pfr`, `only-fec` and `only-pfr`: each frame is a block, and its type sets its repair (Feng et al., section 3.2).

use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use airmend_media::FrameType;

use super::{Order, Policy, Scene, spread};
use crate::model::FengGoal;
use crate::time::ms;
use crate::{Config, Time};

/// Without a marker, a pause this long ends a frame.
const FRAME_GAP: Duration = ms(4);

#[derive(Debug)]
pub(super) struct Feng {
    goal: FengGoal,
    weights: [f64; 3],
    /// The repair for each type of frame, and the packets that it was planned for.
    plan: Option<([usize; 3], [usize; 3])>,
    frames_since_plan: u32,
    /// The open frame's numbers, and when it closes by itself.
    open: Option<(Range<u64>, Time)>,
}

impl Feng {
    pub fn new(config: &Config, goal: FengGoal) -> Self {
        Self { goal, weights: config.unequal, plan: None, frames_since_plan: 0, open: None }
    }

    fn close(&mut self, scene: &Scene<'_>, orders: &mut Vec<Order>) {
        let Some((numbers, _)) = self.open.take() else { return };
        let kind = scene.sent.get(numbers.end - 1).map_or(FrameType::P, |last| last.label.likely_kind());
        self.frames_since_plan += 1;
        // The plan is made at each I frame, or every so often in a stream that has none.
        if kind == FrameType::I || self.frames_since_plan > 60 {
            (self.plan, self.frames_since_plan) = (None, 0);
        }
        let (repair, sizes) = *self.plan.get_or_insert_with(|| {
            (scene.video.feng_repair(self.goal, scene.signals.failure_loss), scene.video.frame_packets())
        });
        // The paper's frames are all of one size. A real one gets repair in proportion to its own.
        let scale = (numbers.end - numbers.start) as f64 / sizes[kind as usize] as f64;
        spread(
            numbers,
            libm::round(repair[kind as usize] as f64 * scale * self.weights[kind as usize]) as usize,
            orders,
        );
    }
}

impl Policy for Feng {
    fn on_source(&mut self, scene: &Scene<'_>, number: u64, orders: &mut Vec<Order>) {
        let sent = &scene.sent[number];
        if sent.label.starts_frame {
            self.close(scene, orders);
        }
        let first = self.open.as_ref().map_or(number, |(numbers, _)| numbers.start);
        let started = scene.sent.get(first).map_or(sent.at, |first| first.at);
        self.open = Some((first..number + 1, (sent.at + FRAME_GAP).min(started + scene.signals.latency / 2)));
        if sent.label.ends_frame {
            self.close(scene, orders);
        }
    }

    fn on_timeout(&mut self, scene: &Scene<'_>, orders: &mut Vec<Order>) {
        self.close(scene, orders);
    }

    fn deadline(&self) -> Option<Time> {
        self.open.as_ref().map(|&(_, closes)| closes)
    }
}
