//! The names of release 0.1.0, kept for programs that were written against it.
#![allow(deprecated)]

use crate::frame_trace::{FrameTrace, Packaging, ScheduledPacket};
use crate::playback::Playback;
use crate::score::SendLog;
use crate::video::Video;
use crate::video_bytes::VideoBytes;

/// The former name of [`FrameTrace`].
#[deprecated(note = "renamed to `FrameTrace`")]
pub type Film = FrameTrace;

/// The former name of [`VideoBytes`].
#[deprecated(note = "renamed to `VideoBytes`")]
pub type Footage = VideoBytes;

/// The former name of [`ScheduledPacket`].
#[deprecated(note = "renamed to `ScheduledPacket`")]
pub type Shot = ScheduledPacket;

/// The former name of [`Playback`].
#[deprecated(note = "renamed to `Playback`")]
pub type Screening = Playback;

/// The former name of [`SendLog`].
#[deprecated(note = "renamed to `SendLog`")]
pub type Script = SendLog;

impl FrameTrace {
    /// The former name of [`packetize`](Self::packetize).
    #[deprecated(note = "renamed to `packetize`")]
    pub fn shots(&self, packaging: Packaging, size: usize, seed: u64) -> impl Iterator<Item = Shot> {
        self.packetize(packaging, size, seed)
    }
}

impl Video {
    /// The former name of [`packetize`](Self::packetize).
    #[deprecated(note = "renamed to `packetize`")]
    pub fn shots(&self, packaging: Packaging, size: usize, seed: u64) -> Box<dyn Iterator<Item = Shot> + '_> {
        self.packetize(packaging, size, seed)
    }
}
