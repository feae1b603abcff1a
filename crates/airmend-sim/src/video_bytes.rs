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

/// H.264 with a key frame every 30 frames. x264 needs an even width and height.
const ENCODE: &str = "-c:v libx264 -preset veryfast -g 30 -pix_fmt yuv420p -vf pad=ceil(iw/2)*2:ceil(ih/2)*2";

fn remux(path: &Path, options: &str, limit: Option<Duration>) -> Result<Vec<u8>, InputError> {
    let mut ffmpeg = Tool::new("ffmpeg");
    ffmpeg.command.args(source_arguments(path)).args(["-map", "0:V:0"]).args(options.split(' '));
    if let Some(limit) = limit {
        ffmpeg.command.arg("-t").arg(limit.as_secs_f64().to_string());
    }
    ffmpeg.command.args(["-f", "mpegts", "-"]);
    ffmpeg.run(|output| {
        let mut stream = Vec::new();
        output.take(MAX_BYTES + 1).read_to_end(&mut stream)?;
        if stream.len() as u64 > MAX_BYTES {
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
    boundaries: Vec<usize>,
    /// The time from one frame to the next.
    pub(crate) interval: Duration,
}

impl VideoBytes {
    /// Has ffmpeg remux a file's first video stream. A codec that MPEG-TS cannot carry is encoded as H.264.
    pub(crate) fn load(path: &Path, limit: Option<Duration>) -> Result<(FrameTrace, Self), InputError> {
        let (codec, interval) = probe_stream(path)?;
        let copy = match codec.as_str() {
            "h264" | "hevc" | "mpeg2video" | "mpeg1video" => Some("-c copy"),
            "mpeg4" => Some("-c copy -bsf:v dump_extra"),
            _ => None,
        };
        // A file with B frames and no timestamps, such as raw H.264, cannot be copied either.
        let stream = match copy.map(|options| remux(path, options, limit)) {
            Some(Ok(copied)) => copied,
            _ => remux(path, ENCODE, limit)?,
        };

        // The first packets show the classifier that this is MPEG-TS. Then it starts again.
        let mut classifier = Classifier::new(Hints::default());
        classifier.on_datagram(Duration::ZERO, &stream[..stream.len().min(3 * TS_PACKET)], |_| ());
        classifier.rewind();

        let mut summaries = Vec::new();
        let mut boundaries = Vec::new();
        let mut video_end = 0;
        for (index, packet) in stream.chunks_exact(TS_PACKET).enumerate() {
            // The tables in front of a frame travel with it.
            if classifier.on_datagram(Duration::ZERO, packet, |frame| summaries.push(frame)).starts_frame {
                boundaries.push(video_end);
            }
            if [packet[1] & 0x1f, packet[2]] == VIDEO_PID {
                video_end = (index + 1) * TS_PACKET;
            }
        }
        classifier.finish(|frame| summaries.push(frame));
        boundaries.push(stream.len());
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
        Ok((FrameTrace { frames: frames.collect() }, Self { stream: Arc::new(stream), boundaries, interval }))
    }

    /// The datagrams of one frame.
    pub(crate) fn datagrams(&self, frame: usize) -> impl Iterator<Item = &[u8]> {
        self.stream[self.boundaries[frame]..self.boundaries[frame + 1]].chunks(TS_DATAGRAM)
    }

    /// The whole stream.
    pub(crate) fn whole(&self) -> &[u8] {
        &self.stream
    }

    /// The stream as a player has it that got only the datagrams marked true.
    pub(crate) fn damaged(&self, arrived: &[bool]) -> Vec<u8> {
        let datagrams = (0..self.boundaries.len() - 1).flat_map(|frame| self.datagrams(frame));
        let mut stream = Vec::new();
        for (datagram, &has_arrived) in datagrams.zip(arrived) {
            if has_arrived {
                stream.extend_from_slice(datagram);
            }
        }
        stream
    }
}
