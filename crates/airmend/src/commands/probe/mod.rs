//! `probe`: measures a real link with generated video, and says whether airmend would help on it.

mod report;
mod sockets;
mod verdict;

use std::path::PathBuf;
use std::time::Duration;

use airmend_agent::{Address, read_key};
use airmend_core::{Marks, Scheme};
use airmend_sim::FrameTrace;
use airmend_sim::probe::MAX_PACKETS;
use clap::{ArgGroup, Args};
use tracing::info;

use self::verdict::Verdict;
use crate::html::check_report;
use crate::options::{AgentOptions, dscp, units};
use crate::output::{bit_rate, check_writable, show, write_file};
use crate::usage::{Usage, bad_flag};

/// A packet of this many bytes for each frame, and as many for repair as for media, must fit a probe's limit.
const PACKET_BYTES: usize = 1000;

#[derive(Args, Debug)]
#[command(group(ArgGroup::new("end").args(["listen", "to"]).required(true)))]
#[command(
    after_help = "At the viewer's end: airmend probe --listen :5002\nAt the camera's:     airmend probe --to viewer.lan:5002"
)]
pub struct ProbeOptions {
    /// At the viewer's end: answer probes here, as HOST:PORT or :PORT, until Ctrl-C
    #[arg(long, value_name = "ADDR", conflicts_with = "ProbeFlags")]
    listen: Option<Address>,

    /// At the camera's end: probe the link to the one that listens here
    #[arg(long, value_name = "ADDR")]
    to: Option<Address>,

    /// A key from 'airmend keygen'. With it, the listening end answers only those that have it too
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,

    #[command(flatten)]
    flags: ProbeFlags,
}

#[derive(Args, Debug)]
#[command(next_help_heading = "At the camera's end")]
struct ProbeFlags {
    /// How long to send
    #[arg(long, value_name = "N", default_value_t = 30, value_parser = clap::value_parser!(u16).range(1..=600))]
    seconds: u16,

    /// The camera's bit rate. The stream has 30 frames a second, and a key frame each second
    #[arg(long, value_name = "RATE", value_parser = units::rate, default_value = "4Mbit")]
    bitrate: f64,

    /// Send frames of the sizes and kinds in this video, trace or capture
    #[cfg(feature = "sim")]
    #[arg(long, value_name = "FILE", conflicts_with = "bitrate")]
    video: Option<PathBuf>,

    /// The deadline for a frame [default: 100ms]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    latency: Option<Duration>,

    /// The longest that video is held behind a gap [default: 1s, or --latency if that is given]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    max_wait: Option<Duration>,

    /// Set the DSCP class, such as af41
    #[arg(long, value_name = "CLASS", value_parser = dscp::marks)]
    dscp: Option<Marks>,

    /// Save the link, with no address, for the --replay of sim, link and demo
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,

    /// Also write a page that draws the result
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

impl ProbeFlags {
    fn film(&self) -> anyhow::Result<FrameTrace> {
        #[cfg(feature = "sim")]
        if let Some(path) = &self.video {
            let limit = Duration::from_secs(self.seconds.into());
            return Ok(super::inspect::load_video(path, &Default::default(), Some(limit))?.film);
        }
        anyhow::ensure!(
            (1e4..=1e8).contains(&self.bitrate),
            bad_flag("bitrate must be from 10kbit to 100Mbit")
        );
        Ok(FrameTrace::camera(self.bitrate, self.seconds.into(), 1))
    }
}

pub fn run(options: &ProbeOptions, json: bool) -> anyhow::Result<()> {
    let key = options.key_file.as_deref().map(read_key).transpose()?;
    let (Some(to), flags) = (&options.to, &options.flags) else {
        return options.listen.iter().try_for_each(|listen| sockets::answer(listen.resolve()?, key.clone()));
    };
    let ProbeFlags { latency, max_wait, dscp, .. } = *flags;
    let mut config =
        AgentOptions { latency, max_wait, dscp, ..AgentOptions::default() }.config(Scheme::Auto)?;
    let film = flags.film()?;
    let packets: usize = film.frames.iter().map(|frame| frame.bytes.div_ceil(PACKET_BYTES)).sum();
    anyhow::ensure!(
        2 * packets <= MAX_PACKETS,
        Usage(format!(
            "a probe sends at most {} MB of video; give fewer --seconds",
            MAX_PACKETS * PACKET_BYTES / 2_000_000
        ))
    );
    flags.record.as_deref().map(check_writable).transpose()?;
    flags.report.as_deref().map(check_report).transpose()?;

    let address = to.resolve()?;
    (config.key, config.ipv6) = (key, address.is_ipv6());
    let seconds = film.duration().as_secs_f64();

    info!("calling {to}, to send it {seconds:.0} s of {} video", bit_rate(film.bit_rate()));
    let findings = sockets::probe(address, &film, config.clone())?;

    let verdict = Verdict::new(&findings, &config, to, options.key_file.as_deref());
    show(json, &verdict.json(), || verdict.text())?;
    if let Some(path) = &flags.record {
        write_file(path, &findings.record.to_string())?;
    }
    flags.report.iter().try_for_each(|path| write_file(path, &report::page(&verdict, &film)))
}
