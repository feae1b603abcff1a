//! The settings of one simulated run. Each can be a flag, a key of a scenario, or swept.

use std::path::PathBuf;
use std::time::Duration;

use airmend_core::model::{ExtendedGilbert, GILBERT_STATES, LIN_BLOCK};
use airmend_core::{Scheme, SenderConfig};
use airmend_media::FrameType;
use airmend_sim::input::MAX_FRAMES;
use airmend_sim::{FrameTrace, LdpcBlocks, Loss, Packaging, Trial};
use clap::{Args, ValueEnum, value_parser};

use super::cell_flags::CellFlags;
use super::strategy::Strategy;
use crate::options::{AgentOptions, ChannelOptions, Code, MediaOptions, SimulatedPaths, units};
use crate::usage::{Usage, bad_flag};

#[derive(Clone, Copy, Debug, ValueEnum)]
enum PackagingFlag {
    Rtp,
    Ts,
    Opaque,
}

fn group_of_pictures(text: &str) -> Result<Box<[FrameType]>, &'static str> {
    let kind = |letter| Some([FrameType::I, FrameType::P, FrameType::B]["IPB".find(letter)?]);
    let group = text.chars().map(kind).collect::<Option<_>>().filter(|_| text.starts_with('I'));
    group.ok_or("write the frames in display order, such as IBBPBBPBB")
}

fn step(text: &str) -> Result<(Duration, f64), String> {
    let (from, loss) = text.split_once('=').ok_or("write a time and a loss, such as 10s=60%")?;
    Ok((units::duration(from)?, units::share(loss)?))
}

#[derive(Args, Clone, Debug, PartialEq)]
#[command(next_help_heading = "Stream")]
pub struct StreamFlags {
    /// Send this video, trace or capture. Only a video file gives PSNR [default: a generated stream]
    #[arg(long, value_name = "FILE")]
    pub video: Option<PathBuf>,

    /// Measure PSNR and SSIM against this video, from which --video was encoded [default: the undamaged stream]
    #[arg(long, value_name = "FILE", requires = "video")]
    pub original: Option<PathBuf>,

    /// Send no more than this much [default: all of a file, or 30]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=36_000))]
    pub seconds: Option<u32>,

    /// The bit rate of the generated stream: 30 frames a second, with a key frame each second
    #[arg(long, value_name = "RATE", value_parser = units::rate, default_value = "2Mbit")]
    bitrate: f64,

    /// Generate this group of pictures instead, such as IBBPBBPBB
    #[arg(long, value_name = "FRAMES", value_parser = group_of_pictures)]
    gop: Option<Box<[FrameType]>>,

    /// The mean packets in its I, P and B frames
    #[arg(long, value_name = "I:P:B", value_parser = units::by_frame_type, default_value = "16:4:1", requires = "gop")]
    frame_packets: [f64; 3],

    /// Its frames a second
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000), default_value_t = 30, requires = "gop")]
    fps: u32,

    /// Its length in frames
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=MAX_FRAMES as i64), requires = "gop")]
    frames: Option<u32>,

    /// The largest datagram of a generated stream, a trace or a capture. A video file goes as MPEG-TS
    #[arg(long, value_name = "BYTES", value_parser = value_parser!(u16).range(64..=2276), default_value_t = 1200)]
    packet_size: u16,

    #[command(flatten)]
    pub media: MediaOptions,
}

impl StreamFlags {
    pub fn limit(&self) -> Option<Duration> {
        self.seconds.map(|seconds| Duration::from_secs(seconds.into()))
    }

    pub fn generate(&self) -> Result<FrameTrace, Usage> {
        let seconds = self.seconds.unwrap_or(30);
        match &self.gop {
            None if !(1e4..=1e9).contains(&self.bitrate) => {
                Err(bad_flag("bitrate must be from 10kbit to 1Gbit"))
            }
            None => Ok(FrameTrace::camera(self.bitrate, seconds as usize, 1)),
            Some(_) if !self.frame_packets.iter().all(|packets| (1.0..=1e4).contains(packets)) => {
                Err(bad_flag("frame-packets must each be from 1 to 10000"))
            }
            Some(group) => {
                let count =
                    self.frames.filter(|_| self.seconds.is_none()).unwrap_or(seconds * self.fps) as usize;
                Ok(FrameTrace::patterned(
                    group,
                    self.frame_packets,
                    self.packet_size.into(),
                    Duration::from_secs(1) / self.fps,
                    count.min(MAX_FRAMES),
                    1,
                ))
            }
        }
    }
}

#[derive(Args, Clone, Debug)]
#[command(next_help_heading = "Other kinds of loss")]
pub struct LossFlags {
    /// Gilbert-Elliott: the chances to stay good and to stay bad, and the loss when good. --loss holds when bad
    #[arg(long, value_name = "A,B,C", value_parser = units::share, value_delimiter = ',', conflicts_with_all = ["burst", "fade", "schedule", "replay"])]
    gilbert_elliott: Vec<f64>,

    /// Extended Gilbert: the chance of a loss after 0, 1, 2 ... losses in a row
    #[arg(long, value_name = "SHARES", value_parser = units::share, value_delimiter = ',', conflicts_with_all = ["loss", "burst", "fade", "schedule", "gilbert_elliott", "replay"])]
    loss_runs: Vec<f64>,

    /// The share of bits that are wrong
    #[arg(long, value_name = "SHARE", value_parser = units::share, conflicts_with_all = ["loss", "burst", "fade", "schedule", "gilbert_elliott", "loss_runs", "replay"])]
    bit_errors: Option<f64>,

    /// The mean length of a run of wrong bits
    #[arg(long, value_name = "BITS", default_value_t = 80.0, requires = "bit_errors")]
    bit_burst: f64,

    /// Change --loss at these times, such as 10s=60%,20s=5%
    #[arg(long, value_name = "STEPS", value_parser = step, value_delimiter = ',', conflicts_with = "replay")]
    schedule: Vec<(Duration, f64)>,

    /// The packets that a log covers, numbered from 0 [default: its lowest number to its highest]
    #[arg(long, value_name = "N", requires = "replay", value_parser = value_parser!(u32).range(1..))]
    pub replay_sent: Option<u32>,

    /// Loss on the wire before the radio, as from congestion
    #[arg(long, value_name = "SHARE", value_parser = units::share, default_value = "0")]
    wired_loss: f64,

    /// The mean length of its runs
    #[arg(long, value_name = "PACKETS", default_value_t = 3.0)]
    wired_burst: f64,
}

impl LossFlags {
    fn loss(&self, channel: &ChannelOptions) -> Result<Loss, Usage> {
        if !self.gilbert_elliott.is_empty() {
            let [stay_good, stay_bad, loss_when_good] = self.gilbert_elliott[..] else {
                return Err(bad_flag("gilbert-elliott takes three shares, such as 0.96,0.94,0.001"));
            };
            return Ok(Loss::GilbertElliott {
                stay: [stay_good, stay_bad],
                loss: [loss_when_good, channel.loss.unwrap_or(1.0)],
            });
        }
        if let Some(&last) = self.loss_runs.last() {
            if self.loss_runs.len() > GILBERT_STATES {
                return Err(bad_flag("loss-runs takes at most 8 shares"));
            }
            let mut loss_after = [last; GILBERT_STATES];
            loss_after[..self.loss_runs.len()].copy_from_slice(&self.loss_runs);
            return Ok(Loss::Runs(ExtendedGilbert { loss_after }));
        }
        if let Some(rate) = self.bit_errors {
            return Ok(Loss::BitErrors { rate, length: self.bit_burst });
        }
        let Some(&(first_change, _)) = self.schedule.first() else { return Ok(channel.loss()) };
        let mut steps = Vec::new();
        if !first_change.is_zero() {
            steps.push((Duration::ZERO, channel.loss()));
        }
        for &(from, loss) in &self.schedule {
            steps.push((from, ChannelOptions { loss: Some(loss), ..channel.clone() }.loss()));
        }
        Ok(Loss::Schedule(steps))
    }
}

/// What a player waits beyond the agents' budget, for the queue and the air.
const PLAYOUT_MARGIN: Duration = Duration::from_millis(50);

#[derive(Args, Clone, Debug)]
pub struct RunFlags {
    /// What to compare [default: none, a baseline without agents, and auto]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', value_parser = Strategy::parser())]
    policy: Vec<Strategy>,

    /// The erasure code. ldpc is for sfec, and allows a --block and a --repair of up to 20000
    #[arg(long, value_name = "NAME", default_value = "rs")]
    code: Code,

    /// Repeat each run with this many seeds, for a mean and a 95% confidence interval
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=10_000))]
    pub seeds: u32,

    /// How long the player waits for a packet, beyond --delay [default: --latency and 50ms]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    pub playout: Option<Duration>,

    /// How a generated stream, a trace or a capture is sent
    #[arg(long, value_name = "KIND", default_value = "rtp")]
    packaging: PackagingFlag,

    #[command(flatten)]
    pub stream: StreamFlags,

    #[command(flatten)]
    pub channel: ChannelOptions,

    #[command(flatten)]
    pub loss: LossFlags,

    #[command(flatten)]
    pub cell: CellFlags,

    #[command(flatten)]
    pub agent: AgentOptions,

    #[command(flatten)]
    pub paths: SimulatedPaths,
}

/// Whether the flag with this name says anything of the link.
pub fn describes_link(name: &str) -> bool {
    let flags = CellFlags::augment_args(LossFlags::augment_args(ChannelOptions::augment_args(
        clap::Command::new("link"),
    )));
    name != "seed" && flags.get_arguments().any(|flag| flag.get_long() == Some(name))
}

/// Whether it says anything of the radio's cell.
pub fn describes_cell(name: &str) -> bool {
    CellFlags::augment_args(clap::Command::new("cell"))
        .get_arguments()
        .any(|flag| flag.get_long() == Some(name))
}

impl RunFlags {
    pub fn has_usual_policies(&self) -> bool {
        self.policy.is_empty()
    }

    pub fn strategies(&self, receivers: usize) -> Vec<Strategy> {
        let baseline = if receivers > 1 { Strategy::Unicast } else { Strategy::MoreRetries };
        let [none, auto] = [Scheme::None, Scheme::Auto].map(Strategy::Policy);
        match self.code {
            _ if !self.has_usual_policies() => self.policy.clone(),
            Code::Rs => vec![none, baseline, auto],
            Code::Ldpc => vec![none, baseline, Strategy::Policy(Scheme::Sfec)],
        }
    }

    /// The agents' settings. With LDPC the blocks are not theirs, and so are free of their limits.
    pub fn agent_config(&self, scheme: Scheme) -> Result<SenderConfig, Usage> {
        match self.code {
            Code::Rs => self.agent.config(scheme),
            Code::Ldpc => AgentOptions { block: None, repair: None, ..self.agent.clone() }.config(scheme),
        }
    }

    fn ldpc_blocks(&self, config: &SenderConfig) -> Result<Option<LdpcBlocks>, Usage> {
        if self.code == Code::Rs || config.policy == Scheme::None {
            return Ok(None);
        }
        let AgentOptions { block, repair, latency, .. } = self.agent;
        let blocks_only = AgentOptions { block, repair, latency, ..AgentOptions::default() };
        if config.policy != Scheme::Sfec
            || self.agent != blocks_only
            || config.rewrites_media()
            || !config.further_paths.is_empty()
        {
            return Err(bad_flag(
                "code ldpc goes only with --policy sfec, and its --block, --repair and --latency",
            ));
        }
        Ok(Some(LdpcBlocks::new(block.unwrap_or(LIN_BLOCK), repair.unwrap_or(config.repair), config.latency)))
    }

    /// The trial for one strategy, without what is replayed from files.
    pub fn trial(&self, strategy: Strategy, receivers: usize) -> Result<Trial, Usage> {
        let scheme = match strategy {
            Strategy::Policy(scheme) => scheme,
            Strategy::MoreRetries | Strategy::Unicast => Scheme::None,
        };
        let mut config = self.agent_config(scheme)?;
        // Baselines show what happens without airmend, so `none` sheds only if it was asked for by name.
        config.shed &= match strategy {
            Strategy::Policy(Scheme::None) => self.policy.contains(&strategy),
            Strategy::Policy(_) => true,
            Strategy::MoreRetries | Strategy::Unicast => false,
        };
        let mut trial = Trial::default();
        trial.playout = self.playout.unwrap_or(config.latency + PLAYOUT_MARGIN);
        if trial.playout > Duration::from_secs(60) {
            return Err(bad_flag("playout must be at most 60s"));
        }
        // A standard format has no policies, so it stands in for any but none.
        if config.policy == Scheme::None {
            config.format = Default::default();
            config.matrix = None;
            config.renumber = false;
        }
        if config.policy != Scheme::None {
            self.paths.apply(&mut config)?;
        }
        if config.renumber {
            return Err(bad_flag("renumber changes the packets, so a run cannot be scored; leave it out"));
        }
        trial.ldpc = self.ldpc_blocks(&config)?;
        trial.agents = (config.policy != Scheme::None || config.holds_media()).then_some(config);
        trial.packaging = match self.packaging {
            PackagingFlag::Rtp => Packaging::Rtp,
            PackagingFlag::Ts => Packaging::Ts,
            PackagingFlag::Opaque => Packaging::Opaque,
        };
        trial.packet_size = self.stream.packet_size.into();

        trial.cell = self.cell.settings(&self.channel, strategy, receivers)?;
        trial.cell.link.loss = self.loss.loss(&self.channel)?;
        trial.cell.wired_loss = Loss::Bursts { rate: self.loss.wired_loss, length: self.loss.wired_burst };
        trial.check().map_err(bad_flag)?;
        Ok(trial)
    }
}

#[cfg(test)]
mod tests {
    use clap::{Command, FromArgMatches};

    use super::*;

    /// For each row, whether its agents shed, if it has any.
    fn shedding(line: &str, receivers: usize) -> Vec<Option<bool>> {
        let command = RunFlags::augment_args(Command::new("sim").no_binary_name(true));
        let flags = RunFlags::from_arg_matches(&command.get_matches_from(line.split(' '))).unwrap();
        let sheds = |strategy| flags.trial(strategy, receivers).unwrap().agents.map(|config| config.shed);
        flags.strategies(receivers).into_iter().map(sheds).collect()
    }

    #[test]
    fn baselines_do_not_shed() {
        for receivers in [1, 3] {
            assert_eq!(shedding("--shed", receivers), [None, None, Some(true)]);
        }
        assert_eq!(shedding("--shed --policy none,more-retries,unicast", 1), [Some(true), None, None]);
    }
}
