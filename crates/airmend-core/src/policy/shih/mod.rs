//! `instant`, `optimal-frame` and `gop`: repair to a loss target within a TCP-friendly rate, shedding frames by
//! priority (Shih, Shieh and Hwang, section 4).
//!
//! A [`Rationer`] decides on whole frames before they leave. The policy then only codes the blocks that it marked.

mod buffered;
mod instant;

use alloc::vec::Vec;
use core::fmt::Debug;

use airmend_media::FrameType;

pub(super) use self::buffered::{OptimalFrame, WholeGop};
pub(super) use self::instant::Instant;
use super::{Order, Policy, Scene, spread};
use crate::model::{VideoShape, priority_distance};

/// One frame, and what is decided for it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ration {
    pub kind: FrameType,
    pub packets: usize,
    pub is_kept: bool,
    /// Closes a block after this frame, with this much repair.
    pub repair: Option<usize>,
}

/// What a decision stands on.
pub(crate) struct Means<'a> {
    /// The packets that the TCP-friendly rate allows in one group of pictures (eq. 3). It may be infinite.
    pub gop_budget: f64,
    /// The loss from all causes.
    pub loss: f64,
    pub video: &'a VideoShape,
}

pub(crate) trait Rationer: Debug + Send {
    /// Whether it needs a whole group of pictures at once. Otherwise it gets each frame as that ends.
    fn buffers_gop(&self) -> bool;

    /// Decides on frames in coding order. They come as kept, with no repair.
    fn ration(&mut self, frames: &mut [Ration], means: &Means<'_>);
}

/// Follows frames in coding order, and gives each its distance in priority from the I frame.
#[derive(Debug, Default)]
struct Ranker {
    p_frames: u32,
    /// B frames since the latest I or P frame.
    b_frames: u32,
}

impl Ranker {
    fn next(&mut self, kind: FrameType, video: &VideoShape) -> u32 {
        (self.p_frames, self.b_frames) = match kind {
            FrameType::I => (0, 0),
            FrameType::P => (self.p_frames.saturating_add(1), 0),
            FrameType::B => (self.p_frames, self.b_frames.saturating_add(1)),
        };
        let (anchors, spacing) = (video.gop.div_ceil(video.spacing), video.spacing.max(2));
        if kind != FrameType::B {
            return self.p_frames.min(anchors - 1);
        }
        // B frames are shown before the frame that they are sent after. Those after an I frame end the group before.
        let group = self.p_frames.checked_sub(1).map_or(anchors - 1, |group| group.min(anchors - 1));
        priority_distance(group * spacing + self.b_frames.min(spacing - 1), anchors * spacing, spacing)
    }
}

#[derive(Debug, Default)]
pub(super) struct Rationed {
    first: Option<u64>,
}

impl Policy for Rationed {
    fn on_source(&mut self, scene: &Scene<'_>, number: u64, orders: &mut Vec<Order>) {
        let first = *self.first.get_or_insert(number);
        if let Some(count) = scene.sent[number].closes_block {
            spread(first..number + 1, count.into(), orders);
            self.first = None;
        }
    }
}
