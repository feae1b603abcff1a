//! A video file's real bytes, as a transport stream that is cut at its frames.

use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use airmend_media::{Classifier, FrameType, Hints};

use crate::frame_trace::{Frame, FrameTrace, TS_DATAGRAM, TS_PACKET};
use crate::input::error::{InputError, invalid};
use crate::input::ffmpeg::{Tool, probe_stream, source_arguments};

/// The stream is held in memory.
const MAX_BYTES: u64 = 1 << 30;

/// Where ffmpeg puts the first stream.
const VIDEO_PID: [u8; 2] = [0x01, 0x00];

const ENCODE: &str = "-c:v libx264 -preset veryfast -g 30 -pix_fmt yuv420p -vf pad=ceil(iw/2)*2:ceil(ih/2)*2";

fn repackage(path: &Path, options: &str, limit: Option<Duration>) -> Result<Vec<u8>, InputError> {
    let mut ffmpeg = Tool::new("ffmpeg");
    ffmpeg.command.args(source_arguments(path)).args(["-map", "0:V:0"]).args(options.split(' '));
    ffmpeg
        .command
        .args(limit.iter().flat_map(|limit| ["-t".into(), limit.as_secs_f64().to_string()]))
        .args(["-f", "mpegts", "-"]);
    ffmpeg.run(|output| {
        let mut stream = Vec::new();
        if output.take(MAX_BYTES + 1).read_to_end(&mut stream)? as u64 > MAX_BYTES {
            return Err(invalid("the video is past the limit of 1 GiB; use a part of it with --seconds"));
        }
        Ok(stream)
    })
}

/// The bytes of a [`FrameTrace`].
#[derive(Clone, Debug)]
pub struct VideoBytes {
    stream: Arc<Vec<u8>>,
    /// Where each frame starts, and where the last one ends.
    cuts: Vec<usize>,
}

impl VideoBytes {
    /// Has ffmpeg repackage a file's first video stream. A codec that MPEG-TS cannot carry is encoded as H.264.
    pub(crate) fn load(path: &Path, limit: Option<Duration>) -> Result<(FrameTrace, Self), InputError> {
        let (codec, interval) = probe_stream(path)?;
        let copy = match codec.as_str() {
            "h264" | "hevc" | "mpeg2video" | "mpeg1video" => Some("-c copy"),
            "mpeg4" => Some("-c copy -bsf:v dump_extra"),
            _ => None,
        };
        // A file with B frames and no timestamps, such as raw H.264, cannot be copied either.
        let copied = copy.and_then(|options| repackage(path, options, limit).ok());
        let stream = copied.map_or_else(|| repackage(path, ENCODE, limit), Ok)?;

        let (mut classifier, mut summaries) = (Classifier::new(Hints::default()), Vec::new());
        let (mut cuts, mut video_end) = (Vec::new(), 0);
        classifier.on_datagram(Duration::ZERO, &stream[..stream.len().min(3 * TS_PACKET)], |_| ());
        classifier.rewind();
        for (index, packet) in stream.chunks_exact(TS_PACKET).enumerate() {
            // The tables in front of a frame travel with it.
            if classifier.on_datagram(Duration::ZERO, packet, |frame| summaries.push(frame)).starts_frame {
                cuts.push(video_end);
            }
            if [packet[1] & 0x1f, packet[2]] == VIDEO_PID {
                video_end = (index + 1) * TS_PACKET;
            }
        }
        classifier.finish(|frame| summaries.push(frame));
        cuts.push(stream.len());
        if summaries.is_empty() {
            return Err(invalid("ffmpeg found no frames in it"));
        }
        let frames = summaries.iter().zip(0..).map(|(frame, index)| Frame {
            due: interval * index,
            kind: frame.kind.unwrap_or(FrameType::P),
            importance: frame.importance,
            starts_refresh: frame.starts_refresh,
            bytes: frame.bytes,
        });
        Ok((FrameTrace { frames: frames.collect() }, Self { stream: Arc::new(stream), cuts }))
    }

    /// The datagrams of one frame.
    pub(crate) fn datagrams(&self, frame: usize) -> impl Iterator<Item = &[u8]> {
        self.stream[self.cuts[frame]..self.cuts[frame + 1]].chunks(TS_DATAGRAM)
    }

    /// The whole stream.
    pub(crate) fn whole(&self) -> &[u8] {
        &self.stream
    }

    /// The stream as a player has it that got only the datagrams marked true.
    pub(crate) fn damaged(&self, arrived: &[bool]) -> Vec<u8> {
        let all = (0..self.cuts.len() - 1).flat_map(|frame| self.datagrams(frame));
        all.zip(arrived)
            .filter(|(_, arrived)| **arrived)
            .map(|(datagram, _)| datagram)
            .collect::<Vec<_>>()
            .concat()
    }
}
