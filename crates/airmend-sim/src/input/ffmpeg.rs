//! Runs ffmpeg and ffprobe on local files.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::io::{BufRead, BufReader, ErrorKind, Read, Seek};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use airmend_media::FrameType;

use super::error::{InputError, invalid};
use super::limits::MAX_FRAMES;
use crate::frame_trace::{FrameTrace, USUAL_FPS};

/// ffmpeg takes almost any file with a fitting name for one of these.
const TEXT_ART: [&str; 4] = ["ansi", "bintext", "xbin", "idf"];

/// One run of ffmpeg or ffprobe.
pub(crate) struct Tool {
    name: &'static str,
    pub command: Command,
}

impl Tool {
    pub fn new(name: &'static str) -> Self {
        let mut command = Command::new(name);
        command.args(["-hide_banner", "-loglevel", "error"]).stdin(Stdio::null());
        Self { name, command }
    }

    /// Runs it, with its output going to `read`. If that fails, the program is stopped.
    pub fn run<T>(
        &mut self,
        read: impl FnOnce(&mut dyn BufRead) -> Result<T, InputError>,
    ) -> Result<T, InputError> {
        // A file and not a pipe: a damaged stream makes ffmpeg say more than a pipe holds.
        let mut log = tempfile::tempfile()?;
        let spawned = self.command.stdout(Stdio::piped()).stderr(log.try_clone()?).spawn();
        let mut child = spawned.map_err(|error| {
            if error.kind() == ErrorKind::NotFound {
                InputError::MissingTool(self.name)
            } else {
                error.into()
            }
        })?;
        let result = read(&mut BufReader::new(child.stdout.take().ok_or_else(|| invalid("no output"))?));
        if result.is_err() {
            _ = child.kill();
        }
        if child.wait()?.success() || result.is_err() {
            return result;
        }
        let mut text = Vec::new();
        log.rewind()?;
        log.read_to_end(&mut text)?;
        Err(invalid(format!("{} failed: {}", self.name, cause_in(&String::from_utf8_lossy(&text)))))
    }
}

/// The end of a log's last line.
pub(crate) fn cause_in(log: &str) -> &str {
    let last = log.lines().rfind(|line| !line.trim().is_empty());
    last.and_then(|line| line.rsplit(": ").next()).unwrap_or("it gave no reason")
}

/// Names a user's file so that it is never taken for an option or a URL, and cannot refer to the network.
pub(crate) fn source_arguments(path: &Path) -> [OsString; 4] {
    let mut url = OsString::from("file:");
    url.push(path);
    ["-protocol_whitelist".into(), "file".into(), "-i".into(), url]
}

fn field<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    line.split('|').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))
}

fn probe(path: &Path, entries: &str) -> Tool {
    let mut tool = Tool::new("ffprobe");
    tool.command.args("-threads 0 -skip_loop_filter all -select_streams V:0 -of compact".split(' '));
    tool.command.args(["-show_entries", entries]).args(source_arguments(path));
    tool
}

/// The codec of a file's first video stream, and the time between its frames.
pub(crate) fn probe_stream(path: &Path) -> Result<(String, Duration), InputError> {
    let found = probe(path, "stream=codec_name,avg_frame_rate,r_frame_rate")
        .run(|output| Ok(std::io::read_to_string(output)?));
    let text = found.map_err(|error| match error {
        InputError::Invalid(cause) => invalid(format!("not a capture, a trace or a video; {cause}")),
        other => other,
    })?;
    read_stream(&text)
}

pub(crate) fn read_stream(text: &str) -> Result<(String, Duration), InputError> {
    let line = text
        .lines()
        .find(|line| field(line, "codec_name").is_some_and(|codec| !TEXT_ART.contains(&codec)))
        .ok_or_else(|| invalid("the file has no video stream"))?;
    let interval = ["avg_frame_rate", "r_frame_rate"].into_iter().find_map(|key| {
        let (frames, seconds) = field(line, key)?.split_once('/')?;
        Some(seconds.parse::<f64>().ok()? / frames.parse::<f64>().ok()?)
            .filter(|interval| (1e-3..=10.0).contains(interval))
    });
    Ok((
        field(line, "codec_name").unwrap_or_default().into(),
        Duration::from_secs_f64(interval.unwrap_or(1.0 / f64::from(USUAL_FPS))),
    ))
}

/// A video file's frames.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VideoFile {
    /// The codec, as ffmpeg names it.
    pub codec: String,
    /// The frames of its first video stream.
    pub film: FrameTrace,
}

/// Has ffprobe decode a file's first video stream.
pub fn read_video(path: &Path) -> Result<VideoFile, InputError> {
    let (codec, interval) = probe_stream(path)?;
    let trace = probe(path, "packet=size:frame=pict_type,pkt_size,key_frame")
        .run(|output| read_frames(output, interval))?;
    if trace.frames.is_empty() {
        return Err(invalid("ffprobe could decode no frame of its video"));
    }
    Ok(VideoFile { codec, film: trace })
}

pub(crate) fn read_frames(output: &mut dyn BufRead, interval: Duration) -> Result<FrameTrace, InputError> {
    let mut frames = Vec::new();
    let mut packet_sizes = VecDeque::new();
    // By type, as only the frames of one type keep their order when display order becomes coding order.
    let mut refreshes: [VecDeque<bool>; 3] = Default::default();
    for line in output.lines() {
        let line = line?;
        // ffprobe's numbers have 32 bits. Larger ones would overflow the sums over a trace.
        let number = |key| Some(field(&line, key)?.parse::<u32>().ok()? as usize);
        packet_sizes.extend(number("size"));
        let Some(kind) = field(&line, "pict_type") else { continue };
        let kind = match kind {
            "I" | "i" | "?" => FrameType::I,
            "B" | "b" => FrameType::B,
            _ => FrameType::P,
        };
        if frames.len() == MAX_FRAMES {
            return Err(invalid(format!("past the limit of {MAX_FRAMES} frames; cut a part with ffmpeg -t")));
        }
        // Intra refresh shows as a key frame that is not an I frame.
        refreshes[kind as usize].push_back(kind != FrameType::I && number("key_frame") == Some(1));
        // The AV1 decoders leave a frame's size at zero. They take one packet for each frame, in order.
        let packet = packet_sizes.pop_front();
        frames.push((kind, number("pkt_size").filter(|&size| size > 0).or(packet).unwrap_or(0)));
    }
    let mut trace = FrameTrace::from_types(frames, interval, true);
    for frame in &mut trace.frames {
        frame.starts_refresh = refreshes[frame.kind as usize].pop_front() == Some(true);
    }
    Ok(trace)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_start_of_a_refresh_stays_with_its_frame_when_b_frames_move() {
        let shown = [("I", 1), ("B", 0), ("P", 1), ("B", 0), ("P", 0)];
        let output = shown.map(|(kind, key)| format!("frame|key_frame={key}|pict_type={kind}\n")).concat();
        let trace = read_frames(&mut output.as_bytes(), Duration::from_secs(1)).unwrap();
        let starts: Vec<_> = trace.frames.iter().map(|frame| frame.starts_refresh).collect();
        assert_eq!(
            (trace.frames[1].kind, &starts[..]),
            (FrameType::P, &[false, true, false, false, false][..])
        );
    }

    #[test]
    fn a_size_that_ffprobe_cannot_mean_is_unknown() {
        let output = format!("packet|size={0}\nframe|pkt_size={0}|pict_type=I\n", u64::MAX).repeat(2);
        let trace = read_frames(&mut output.as_bytes(), Duration::from_secs(1)).unwrap();
        let census = crate::input::Census::of(&trace, 1200);
        assert_eq!((census.frames(), census.bytes()), (2, 0));
    }
}
