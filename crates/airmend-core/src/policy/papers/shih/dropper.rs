//! Deciding on whole frames before they leave.

use core::fmt::Debug;

use airmend_media::FrameType;

use crate::model::{VideoShape, priority_distance};

/// One frame, and what is decided for it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FramePlan {
    pub kind: FrameType,
    pub packets: usize,
    pub is_kept: bool,
    /// Closes a block after this frame, with this much repair.
    pub repair: Option<usize>,
}

/// What a decision stands on.
pub(crate) struct FrameBudget<'a> {
    /// The packets that the TCP-friendly rate allows in one group of pictures (eq. 3). It may be infinite.
    pub gop_packets: f64,
    /// The loss from all causes.
    pub loss: f64,
    pub video: &'a VideoShape,
}

pub(crate) trait FrameDropper: Debug + Send {
    /// Whether it needs a whole group of pictures at once. Otherwise it gets each frame as that ends.
    fn buffers_gop(&self) -> bool;

    /// Decides on frames in coding order. They come as kept, with no repair.
    fn plan(&mut self, frames: &mut [FramePlan], budget: &FrameBudget<'_>);
}

/// Follows frames in coding order, and gives each its distance in priority from the I frame.
#[derive(Debug, Default)]
pub(super) struct Ranker {
    p_frames: u32,
    /// B frames since the latest I or P frame.
    b_frames: u32,
}

impl Ranker {
    pub fn next(&mut self, kind: FrameType, video: &VideoShape) -> u32 {
        *self = match kind {
            FrameType::I => Self::default(),
            FrameType::P => Self { p_frames: self.p_frames.saturating_add(1), b_frames: 0 },
            FrameType::B => Self { b_frames: self.b_frames.saturating_add(1), ..*self },
        };
        let anchors = video.gop.div_ceil(video.spacing);
        let spacing = video.spacing.max(2);
        if kind != FrameType::B {
            return self.p_frames.min(anchors - 1);
        }
        // B frames are shown before the frame that they are sent after. Those after an I frame end the group before.
        let group = self.p_frames.checked_sub(1).map_or(anchors - 1, |group| group.min(anchors - 1));
        priority_distance(group * spacing + self.b_frames.min(spacing - 1), anchors * spacing, spacing)
    }
}
