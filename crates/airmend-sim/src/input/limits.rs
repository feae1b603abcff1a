//! Limits that bound the memory for any video.

/// The most frames in a video or a trace: 18 hours at 30 a second.
pub const MAX_FRAMES: usize = 2_000_000;

/// The largest frame, in bytes.
pub const MAX_FRAME_BYTES: usize = 64 << 20;
