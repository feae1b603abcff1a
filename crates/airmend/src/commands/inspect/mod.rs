//! `inspect`: the flows and frames in a capture, a video or a trace.

mod advice;
mod flows;
mod frames;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use airmend_sim::Video;
use airmend_sim::input::{InputError, Kind, Lines, read_trace, read_video, survey};
use clap::Args;

use crate::options::MediaOptions;
use crate::usage::about;

#[derive(Args, Debug)]
pub struct InspectOptions {
    /// A pcap or pcapng capture, a video that ffmpeg reads, or a frame trace
    file: PathBuf,

    #[command(flatten)]
    media: MediaOptions,
}

pub fn run(options: &InspectOptions, json: bool) -> anyhow::Result<()> {
    let path = &options.file;
    let overrides = options.media.overrides()?;
    match about(path, Kind::of(path))? {
        Kind::Capture => {
            let read = File::open(path)
                .map_err(InputError::from)
                .and_then(|file| survey(file, &|port| overrides.for_port(port), false));
            let found = about(path, read)?;
            warn(path, &found.warnings);
            flows::show(&found, json)
        }
        Kind::Text => {
            let trace = about(path, Lines::open(path).and_then(read_trace))?;
            frames::show(&format!("{} trace", trace.format), None, &trace.film, json)
        }
        Kind::Video => {
            let video = about(path, read_video(path))?;
            frames::show("video file", Some(&video.codec), &video.film, json)
        }
    }
}

/// Reads any kind of input as a video to send.
pub fn load_video(path: &Path, media: &MediaOptions, limit: Option<Duration>) -> anyhow::Result<Video> {
    let overrides = media.overrides()?;
    let video = about(path, Video::load(path, &|port| overrides.for_port(port), limit))?;
    warn(path, &video.warnings);
    Ok(video)
}

fn warn(path: &Path, warnings: &[String]) {
    for warning in warnings {
        tracing::warn!("warning: {}: {warning}", path.display());
    }
}
