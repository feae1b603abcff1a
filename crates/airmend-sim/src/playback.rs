//! Decodes what players received with ffmpeg, to measure its quality and to show it.
//!
//! Each damaged stream is laid over a black copy of the whole one by timestamp. That aligns the frames,
//! and a frame that is lost leaves the one before it on the screen. As in a real player, all that came is decoded, however
//! late. A frame that came late is then shown that much later.

use std::fs;
use std::path::Path;
use std::time::Duration;

use tempfile::TempDir;

use crate::input::error::{InputError, invalid};
use crate::input::ffmpeg::Tool;
use crate::score::Score;
use crate::video_bytes::VideoBytes;

/// A frame that is decoded exactly has no finite PSNR. It counts as this, about that of a very good encoding.
const PERFECT_PSNR: f64 = 50.0;

const BLACK: &str = "[0:v]drawbox=color=black:thickness=fill";

/// `expansion=none` keeps a label plain text.
const LABEL_STYLE: &str =
    "expansion=none:x=12:y=12:fontsize=h/14:fontcolor=white:box=1:boxcolor=black@0.6:boxborderw=6";

/// The means over all frames, against the undamaged stream's or the original's.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Quality {
    /// Of the luma, in decibels, with each frame capped at 50.
    pub psnr: f64,
    /// From 0 to 1.
    pub ssim: f64,
}

impl Quality {
    /// Reads the logs of ffmpeg's two filters. A frame without a figure is left out.
    pub(crate) fn read(psnr: &str, ssim: &str) -> Result<Self, InputError> {
        let mean = |log: &str, key: &str, least: f64, most: f64| {
            let values: Vec<f64> = log
                .split_whitespace()
                .filter_map(|field| field.strip_prefix(key)?.parse::<f64>().ok())
                .filter(|value| !value.is_nan())
                .map(|value| value.clamp(least, most))
                .collect();
            if values.is_empty() {
                Err(invalid("ffmpeg compared no frames"))
            } else {
                Ok(values.iter().sum::<f64>() / values.len() as f64)
            }
        };
        Ok(Self { psnr: mean(psnr, "psnr_y:", 0.0, PERFECT_PSNR)?, ssim: mean(ssim, "Y:", -1.0, 1.0)? })
    }
}

/// What several players received of one video.
#[derive(Debug)]
pub struct Playback {
    folder: TempDir,
    /// For each player, whether ffmpeg can make anything of what it got.
    playable: Vec<bool>,
    /// For each player, how much later it shows frame `N`, as an expression for ffmpeg. Nothing if no frame is late.
    delays: Vec<Option<String>>,
}

impl Playback {
    /// Takes what each player got.
    pub fn new<'a>(
        bytes: &VideoBytes,
        players: impl IntoIterator<Item = &'a Score>,
    ) -> Result<Self, InputError> {
        let mut playback = Self { folder: TempDir::new()?, playable: Vec::new(), delays: Vec::new() };
        fs::write(playback.folder.path().join("whole.ts"), bytes.whole())?;
        for (index, score) in players.into_iter().enumerate() {
            playback.delays.push(delay_expression(&score.lateness, bytes.interval));
            fs::write(playback.folder.path().join(format!("{index}.ts")), bytes.damaged(&score.arrived))?;
            let mut ffmpeg = playback.ffmpeg();
            ffmpeg.command.args(damaged_input(index)).args("-map 0:v -frames:v 1 -f framecrc -".split(' '));
            let checksums = ffmpeg.run(|output| Ok(std::io::read_to_string(output)?));
            let has_frame = checksums.is_ok_and(|text| text.lines().any(|line| !line.starts_with('#')));
            playback.playable.push(has_frame);
        }
        Ok(playback)
    }

    /// Measures what one player showed against the undamaged stream.
    pub fn quality(&self, player: usize) -> Result<Quality, InputError> {
        self.compare(player, "[0:v]null", "null")
    }

    /// The same against the video that the stream was encoded from, frame by frame. It must have the same size.
    pub fn quality_against(&self, player: usize, original: &Path) -> Result<Quality, InputError> {
        fs::copy(original, self.folder.path().join("original"))?;
        self.compare(player, "movie=original,settb=1,setpts=N", "settb=1,setpts=N").map_err(|error| {
            invalid(format!("the original must be a video of the same width and height: {error}"))
        })
    }

    /// `reference` is a chain of filters, and `timing` one that gives the player's frames the same times.
    fn compare(&self, player: usize, reference: &str, timing: &str) -> Result<Quality, InputError> {
        let graph = format!(
            "{reference},split[w1][w2];[v0]{timing}[shown];\
             [shown][w1]psnr=shortest=1:f={player}.psnr[judged];[judged][w2]ssim=shortest=1:f={player}.ssim"
        );
        self.render(&[player], &graph, &["-f", "null", "-"])?;
        let log = |extension| fs::read_to_string(self.folder.path().join(format!("{player}.{extension}")));
        Quality::read(&log("psnr")?, &log("ssim")?)
    }

    /// What one player showed at a frame, as a JPEG image.
    pub fn still(&self, player: usize, frame: usize) -> Result<Vec<u8>, InputError> {
        let graph = format!("[v0]trim=start_frame={frame},scale=480:-2");
        self.render(&[player], &graph, &["-frames:v", "1", "-q:v", "3", "still.jpg"])?;
        Ok(fs::read(self.folder.path().join("still.jpg"))?)
    }

    /// Writes a video of all players side by side, under their labels if ffmpeg has a font.
    pub fn side_by_side(&self, labels: &[&str], output: &Path) -> Result<(), InputError> {
        let players: Vec<_> = (0..labels.len()).collect();
        let extension: String = output
            .extension()
            .unwrap_or_default()
            .to_string_lossy()
            .chars()
            .filter(char::is_ascii_alphanumeric)
            .collect();
        let name = format!("shown.{}", if extension.is_empty() { "mp4" } else { &extension });
        for (index, label) in labels.iter().enumerate() {
            fs::write(self.folder.path().join(format!("{index}.txt")), label)?;
        }
        let write = |has_labels: bool| {
            let mut graph = String::new();
            let mut panels = String::new();
            for index in &players {
                graph += &format!("[v{index}]scale=640:-2,setsar=1");
                if has_labels {
                    graph += &format!(",drawtext=textfile={index}.txt:{LABEL_STYLE}");
                }
                graph += &format!("[p{index}];");
                panels += &format!("[p{index}]");
            }
            graph += &format!("{panels}hstack=inputs={},setpts=PTS-STARTPTS", players.len());
            self.render(&players, &graph, &["-preset", "veryfast", "-pix_fmt", "yuv420p", &name])
        };
        write(true).or_else(|_| write(false))?;
        fs::copy(self.folder.path().join(name), output)?;
        Ok(())
    }

    fn ffmpeg(&self) -> Tool {
        let mut ffmpeg = Tool::new("ffmpeg");
        ffmpeg.command.current_dir(self.folder.path()).args(["-y", "-max_error_rate", "1"]);
        ffmpeg
    }

    /// Runs a filter graph in which `[v0]`, `[v1]` and so on are what these players showed.
    fn render(&self, players: &[usize], graph: &str, output: &[&str]) -> Result<(), InputError> {
        let mut ffmpeg = self.ffmpeg();
        ffmpeg.command.args(["-copyts", "-i", "whole.ts"]);
        let mut screens = String::new();
        let mut inputs = 0;
        for (index, &player) in players.iter().enumerate() {
            screens += BLACK;
            if self.playable[player] {
                inputs += 1;
                ffmpeg.command.args(damaged_input(player));
                screens += &format!("[b{index}];[b{index}][{inputs}:v]overlay=format=auto");
            }
            if let Some(delay) = &self.delays[player] {
                screens += &format!(
                    ",setpts='PTS+({delay})/TB'[d{index}];{BLACK}[c{index}];[c{index}][d{index}]overlay=format=auto:shortest=1"
                );
            }
            screens += &format!("[v{index}];");
        }
        // The graph can be longer than an argument may be.
        fs::write(self.folder.path().join("graph"), screens + graph)?;
        ffmpeg.command.args(["-filter_complex_script", "graph", "-an"]).args(output);
        ffmpeg.run(|output| Ok(std::io::copy(output, &mut std::io::sink()).map(drop)?))
    }
}

/// The seconds by which frame `N` is shown late. No frame is shown before one that precedes it.
fn delay_expression(lateness: &[Duration], interval: Duration) -> Option<String> {
    let mut delay = Duration::ZERO;
    let mut terms = Vec::new();
    for (frame, &late) in lateness.iter().enumerate() {
        delay = delay.saturating_sub(interval).max(late);
        if !delay.is_zero() {
            terms.push(format!("eq(N,{frame})*{:.4}", delay.as_secs_f64()));
        }
    }
    // ffmpeg limits how deeply a sum may nest, so the terms go in groups.
    let groups: Vec<_> = terms.chunks(64).map(|group| format!("({})", group.join("+"))).collect();
    (!groups.is_empty()).then(|| groups.join("+"))
}

/// One thread conceals errors the same way on every run, and damaged frames are shown, as players show them.
fn damaged_input(player: usize) -> Vec<String> {
    let options = "-threads 1 -flags +output_corrupt -analyzeduration 600M -probesize 200M -f mpegts -i";
    options.split(' ').map(String::from).chain([format!("{player}.ts")]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_frame_makes_a_mean_infinite_or_undefined() {
        let quality = Quality::read("psnr_y:inf psnr_y:nan psnr_y:-inf", "Y:-nan Y:0.5 Y:inf").unwrap();
        assert_eq!(quality, Quality { psnr: 25.0, ssim: 0.75 });
        assert!(Quality::read("psnr_y:30", "Y:nan").is_err());
    }
}
