//! `demo`: one stream through real agents and a lossy link on loopback, with and without repair.

mod display;
mod testbed;

use std::path::{Path, PathBuf};
use std::time::Duration;

use airmend_core::Scheme;
use airmend_sim::input::Census;
use airmend_sim::{FrameTrace, Packaging, Playback, Video, VideoBytes};
use anyhow::{Context, bail};
use clap::Args;
use tracing::info;

use self::testbed::{Outcome, Testbed};
use super::inspect::load_video;
use crate::options::{AgentOptions, ChannelOptions, MediaOptions, SchemeParser, SimulatedPaths};
use crate::output::{bit_rate, show};

/// With these, the player without repair keeps some frames, so that its strip shows how the damage spreads.
const BIT_RATE: f64 = 2e6;
const LOSS: f64 = 0.02;

const PACKET_SIZE: usize = 1200;

#[derive(Args, Debug)]
#[command(
    after_help = "The demo's link has 2% loss and 2ms delay, unless --loss, --delay or --replay say otherwise."
)]
pub struct DemoOptions {
    /// Send this video, trace or capture. For a video, also write what the two players saw
    #[arg(long, value_name = "FILE")]
    video: Option<PathBuf>,

    /// The new file for that [default: airmend-demo.mp4, numbered if it exists]
    #[arg(long, value_name = "FILE", requires = "video")]
    output: Option<PathBuf>,

    /// The longest that the stream runs [default: 9, and 30 for a file]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=600))]
    seconds: Option<u16>,

    /// What decides on repair
    #[arg(long, value_name = "NAME", value_parser = SchemeParser::all(), default_value_t)]
    policy: Scheme,

    #[command(flatten)]
    agent: AgentOptions,

    #[command(flatten)]
    channel: ChannelOptions,

    #[command(flatten)]
    paths: SimulatedPaths,

    #[command(flatten)]
    media: MediaOptions,
}

pub fn run(options: &DemoOptions, json: bool) -> anyhow::Result<()> {
    if options.agent.format.is_some_and(|format| format != airmend_core::Format::Native) {
        anyhow::bail!(crate::usage::Usage(
            "demo's link has one port, so it cannot carry a standard format; try 'airmend sim'".into()
        ));
    }
    let mut channel = options.channel.clone();
    if channel.replay.is_none() {
        channel.loss.get_or_insert(LOSS);
        channel.delay.get_or_insert(Duration::from_millis(2));
    }
    let link = channel.plain_link()?;
    let seed = link.seed;
    let video: Video = match &options.video {
        Some(path) => {
            load_video(path, &options.media, Some(Duration::from_secs(options.seconds.unwrap_or(30).into())))?
        }
        None => FrameTrace::camera(BIT_RATE, options.seconds.unwrap_or(9).into(), seed).into(),
    };
    let output = match (&video.footage, &options.output) {
        (Some(_), chosen) => Some(fresh_output(chosen.as_deref())?),
        (None, Some(_)) => bail!("--output needs a video file: a trace or a capture has no pictures to show"),
        (None, None) => None,
    };

    let mut sender = options.agent.config(options.policy)?;
    options.paths.apply(&mut sender)?;
    let mut testbed = Testbed::start(sender, options.media.overrides()?, link, options.paths.links()?)?;
    let seconds = video.film.duration().as_secs_f64();
    let rate = bit_rate(Census::of(&video.film, PACKET_SIZE).bytes() as f64 * 8.0 / seconds.max(1e-3));
    info!("sending {seconds:.0} s of {rate} video through {}, with and without repair", channel.describe());
    for path in &options.paths.path {
        info!("the agents also have a {} path with {}", path.role.name(), path.channel.describe());
    }
    let start = testbed.now();
    for packet in video.packetize(Packaging::Rtp, PACKET_SIZE, seed) {
        testbed.receive_until(start + packet.due)?;
        testbed.send(packet.frame, &packet.bytes);
    }
    let mut outcomes = testbed.finish(&video.film.frames)?;
    let compared = video
        .footage
        .as_ref()
        .zip(output)
        .map(|(bytes, output)| compare_pictures(bytes, &mut outcomes, &output));
    show(json, &outcomes, || display::results(&outcomes))?;
    compared.unwrap_or(Ok(()))
}

/// A path that holds nothing yet. It is checked before the run, which takes a while.
fn fresh_output(chosen: Option<&Path>) -> anyhow::Result<PathBuf> {
    let numbered = |number| {
        PathBuf::from(if number == 1 {
            "airmend-demo.mp4".into()
        } else {
            format!("airmend-demo-{number}.mp4")
        })
    };
    let path = chosen
        .map(PathBuf::from)
        .or_else(|| (1..1000).map(numbered).find(|path| !path.exists()))
        .unwrap_or_else(|| numbered(1));
    if path.exists() {
        bail!("{} exists; remove it or choose another --output", path.display());
    }
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    tempfile::tempfile_in(folder).map_err(|error| {
        anyhow::anyhow!("cannot write in {} ({}); choose another --output", folder.display(), error.kind())
    })?;
    Ok(path)
}

fn compare_pictures(bytes: &VideoBytes, outcomes: &mut [Outcome; 2], output: &Path) -> anyhow::Result<()> {
    info!("decoding what the two players received");
    let playback = Playback::new(bytes, outcomes.iter().map(|outcome| &outcome.score))?;
    for (player, outcome) in outcomes.iter_mut().enumerate() {
        outcome.psnr_db = Some(playback.quality(player)?.psnr);
    }
    playback
        .side_by_side(&["no repair", "airmend"], output)
        .with_context(|| format!("cannot write {}", output.display()))?;
    info!("wrote the two side by side to {}", output.display());
    Ok(())
}
