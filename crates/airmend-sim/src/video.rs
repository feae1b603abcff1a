//! The video that a run sends, from whichever kind of file it came.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use airmend_media::Hints;

use crate::frame_trace::{FrameTrace, Packaging, ScheduledPacket};
use crate::input::error::{InputError, invalid};
use crate::input::{Kind, Lines, read_trace, survey};
use crate::video_bytes::VideoBytes;

/// Frames to send and, for a video file, their real bytes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Video {
    /// The frames.
    pub film: FrameTrace,
    /// Their bytes. Without them, bodies are random and there is no PSNR.
    pub footage: Option<VideoBytes>,
    /// What could not be read.
    pub warnings: Vec<String>,
}

impl From<FrameTrace> for Video {
    fn from(trace: FrameTrace) -> Self {
        Self { film: trace, footage: None, warnings: Vec::new() }
    }
}

impl Video {
    /// Reads a video file, a trace, or a capture's largest video stream, no further than `limit`.
    pub fn load(
        path: &Path,
        hints: &dyn Fn(u16) -> Hints,
        limit: Option<Duration>,
    ) -> Result<Self, InputError> {
        let mut video = match Kind::of(path)? {
            Kind::Text => read_trace(Lines::open(path)?)?.film.into(),
            Kind::Video => {
                let (trace, bytes) = VideoBytes::load(path, limit)?;
                return Ok(Self { film: trace, footage: Some(bytes), warnings: Vec::new() });
            }
            Kind::Capture => {
                let found = survey(File::open(path)?, hints, true)?;
                let mut traces = found.flows.into_iter().filter_map(|flow| flow.film);
                let Some(trace) = traces.find(|trace| trace.frames.len() > 1) else {
                    return Err(invalid(
                        "the capture has no stream with frames; 'airmend inspect' shows what it has",
                    ));
                };
                Self { film: trace, footage: None, warnings: found.warnings }
            }
        };
        video.film.frames.retain(|frame| limit.is_none_or(|limit| frame.due < limit));
        Ok(video)
    }

    /// Its datagrams: the real bytes as MPEG-TS if it has them, and otherwise as [`FrameTrace::packetize`] makes them.
    pub fn packetize(
        &self,
        packaging: Packaging,
        size: usize,
        seed: u64,
    ) -> Box<dyn Iterator<Item = ScheduledPacket> + '_> {
        match &self.footage {
            Some(bytes) => {
                Box::new(self.film.schedule(|index, _| bytes.datagrams(index).map(<[u8]>::to_vec).collect()))
            }
            None => Box::new(self.film.packetize(packaging, size, seed)),
        }
    }
}
