//! Learns a stream's group of pictures and frame sizes as its frames go by.

use crate::frame::{FrameSummary, FrameType, Importance};

/// A live stream's means cover about this many I frames or refresh sweeps, and this many other frames.
const GOP_MEMORY: u32 = 8;
const FRAME_MEMORY: u32 = 64;

/// A mean of all samples at first, and of about the last `memory` later on.
#[derive(Clone, Copy, Debug, Default)]
struct Mean {
    value: f32,
    samples: u32,
}

impl Mean {
    fn add(&mut self, sample: f32, memory: u32) {
        self.samples = self.samples.saturating_add(1).min(memory);
        self.value += (sample - self.value) / self.samples as f32;
    }

    fn get(self) -> Option<f32> {
        (self.samples > 0).then_some(self.value)
    }
}

/// The distance between frames of some kind.
#[derive(Clone, Copy, Debug, Default)]
struct Period {
    mean: Mean,
    /// Frames since the latest one, that one included.
    since: Option<u32>,
}

impl Period {
    fn count(&mut self, is_hit: bool, memory: u32) {
        if is_hit {
            if let Some(since) = self.since {
                self.mean.add(since as f32, memory);
            }
            self.since = Some(1);
        } else if let Some(since) = &mut self.since {
            *since = since.saturating_add(1);
        }
    }

    /// The mean, unless the present wait is already much longer.
    fn get(self) -> Option<u32> {
        let mean = (self.mean.get()? + 0.5) as u32;
        match self.since {
            Some(since) if since / 2 > mean => Some(since),
            _ => Some(mean),
        }
    }
}

/// The shape of a video stream, as learnt from its recent frames.
#[derive(Clone, Debug, Default)]
pub struct Structure {
    never_forgets: bool,
    frames: u32,
    intra: Period,
    refresh: Period,
    anchors: Period,
    has_p_frames: bool,
    packets: [Mean; 3],
}

impl Structure {
    /// One that weighs all frames alike, for a file. The default follows a live stream as it changes.
    pub fn over_all_frames() -> Self {
        Self { never_forgets: true, ..Self::default() }
    }

    /// Takes in the next frame, in coding order.
    pub fn learn(&mut self, frame: &FrameSummary) {
        self.has_p_frames |= frame.kind == Some(FrameType::P);
        // Low-delay encoders send B frames in place of P frames, and temporal layers send P frames that nothing uses.
        let role = match (frame.kind, frame.importance) {
            (Some(FrameType::I), _) | (None, Importance::Key) => FrameType::I,
            (_, Importance::Disposable) => FrameType::B,
            (Some(FrameType::B), _) if self.has_p_frames => FrameType::B,
            _ => FrameType::P,
        };
        self.frames = self.frames.saturating_add(1);
        let [short, long] = if self.never_forgets { [u32::MAX; 2] } else { [GOP_MEMORY, FRAME_MEMORY] };
        self.intra.count(role == FrameType::I, short);
        self.refresh.count(frame.starts_refresh, short);
        self.anchors.count(role != FrameType::B, long);
        let memory = if role == FrameType::I { short } else { long };
        self.packets[role as usize].add(frame.packets as f32, memory);
    }

    /// The frames seen.
    pub fn frames(&self) -> u32 {
        self.frames
    }

    /// The frames from one I frame to the next, once two have been seen.
    pub fn gop(&self) -> Option<u32> {
        self.intra.get()
    }

    /// The frames that one sweep of intra refresh takes, if the stream heals that way more often than by I frames.
    pub fn refresh_period(&self) -> Option<u32> {
        self.refresh.get().filter(|&period| self.gop().is_none_or(|gop| period < gop))
    }

    /// The frames from one I or P frame to the next. It is 1 without B frames.
    pub fn spacing(&self) -> u32 {
        self.anchors.get().unwrap_or(1)
    }

    /// The mean datagrams in a frame of this type, if there has been one.
    pub fn packets(&self, kind: FrameType) -> Option<f32> {
        self.packets[kind as usize].get()
    }
}
