//! Totals over all the frames of a video.

use std::time::Duration;

use airmend_core::model::VideoShape;
use airmend_media::{FrameSummary, FrameType, Importance, Structure};

use crate::frame_trace::FrameTrace;

/// The frames of one type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TypeCensus {
    /// How many there are.
    pub frames: u64,
    /// Their bytes.
    pub bytes: u64,
    /// The largest one's.
    pub largest: usize,
}

/// The frames of a video, counted.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Census {
    /// I, P and B frames, and those whose type is unknown.
    pub by_type: [TypeCensus; 4],
    /// Frames at which decoding can start.
    pub key_frames: u64,
    /// The structure, averaged over all frames.
    pub structure: Structure,
}

impl Default for Census {
    fn default() -> Self {
        Self { by_type: Default::default(), key_frames: 0, structure: Structure::over_all_frames() }
    }
}

impl Census {
    /// Counts a trace that is sent in datagrams with this much payload.
    pub fn of(trace: &FrameTrace, payload: usize) -> Self {
        let mut census = Self::default();
        for frame in &trace.frames {
            let packets = frame.bytes.div_ceil(payload).max(1) as u32;
            let mut summary =
                FrameSummary::new(Duration::ZERO, frame.kind, frame.importance, packets, frame.bytes);
            summary.starts_refresh = frame.starts_refresh;
            census.add(&summary);
        }
        census
    }

    pub(super) fn add(&mut self, frame: &FrameSummary) {
        let of_type = &mut self.by_type[frame.kind.map_or(3, |kind: FrameType| kind as usize)];
        of_type.frames += 1;
        of_type.bytes += frame.bytes as u64;
        of_type.largest = of_type.largest.max(frame.bytes);
        if frame.importance == Importance::Key && frame.kind.is_some() {
            self.key_frames += 1;
        }
        self.structure.learn(frame);
    }

    /// All frames.
    pub fn frames(&self) -> u64 {
        self.by_type.iter().map(|of_type| of_type.frames).sum()
    }

    /// Their bytes.
    pub fn bytes(&self) -> u64 {
        self.by_type.iter().map(|of_type| of_type.bytes).sum()
    }

    /// The video as the quality models see it.
    pub fn shape(&self) -> VideoShape {
        VideoShape::learnt(&self.structure)
    }
}
