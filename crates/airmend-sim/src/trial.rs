//! One run of a video through a cell, and what came of it.

use std::time::Duration;

use airmend_core::{Config, ConfigError, Path};

use crate::frame_trace::Packaging;
use crate::link::LinkError;
use crate::rig::Rig;
use crate::score::Score;
use crate::video::Video;
use crate::wlan::Wlan;
use crate::wlan::WlanSettings;

/// Why a trial cannot run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TrialError {
    /// The cell is impossible.
    #[error(transparent)]
    Cell(#[from] LinkError),
    /// The agents' settings are.
    #[error(transparent)]
    Agents(#[from] ConfigError),
}

/// All that decides a run, but for its video. The same trial always has the same outcome.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Trial {
    /// The cell. Its seed is the run's.
    pub cell: WlanSettings,
    /// The settings of the agents, or nothing to run without them.
    pub agents: Option<Config>,
    /// How frames without real bytes become datagrams.
    pub packaging: Packaging,
    /// The largest such datagram.
    pub packet_size: usize,
    /// How long the player waits for a packet, beyond the wire's delay.
    pub playout: Duration,
}

impl Default for Trial {
    fn default() -> Self {
        let playout = Duration::from_millis(150);
        Self {
            cell: WlanSettings::default(),
            agents: None,
            packaging: Packaging::Rtp,
            packet_size: 1200,
            playout,
        }
    }
}

/// The measures of one run. With several receivers, each is the mean over them.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Outcome {
    /// The share of frames that came whole and in time, with all that they depend on.
    pub decodable_frames: f64,
    /// The same, at the worst receiver.
    pub worst_decodable_frames: f64,
    /// The share of the camera's datagrams that came late or never.
    pub residual_loss: f64,
    /// The mean seconds from a frame's first datagram leaving to its last arriving, beyond the wire's delay.
    pub frame_delay: f64,
    /// The longest such time.
    pub longest_frame_delay: f64,
    /// The runs of frames that could not be decoded.
    pub freezes: f64,
    /// The longest of them, in seconds.
    pub longest_freeze: f64,
    /// The agents' IP bytes, both ways, as a share of the camera's.
    pub byte_overhead: f64,
    /// The agents' airtime, as a share of the camera's.
    pub airtime_overhead: f64,
    /// The share of the time for which the flow and its agents held the channel.
    pub airtime: f64,
    /// The mean length of the access point's queue.
    pub mean_queue: f64,
    /// The repair packets sent, and the sources sent again.
    pub repair_packets: f64,
    /// Repair packets for each block, for a policy that has blocks.
    pub repair_per_block: Option<f64>,
    /// Packets mended for each repair packet.
    pub recovery_efficiency: Option<f64>,
    /// Sources and mended packets, over sources and repair packets.
    pub fec_efficiency: f64,
    /// What the first receiver got.
    pub first: Score,
}

impl Trial {
    /// Checks every setting against its limits.
    pub fn check(&self) -> Result<(), TrialError> {
        self.cell.check()?;
        Ok(self.agents.iter().try_for_each(Config::check)?)
    }

    /// Sends the video.
    pub fn run(&self, video: &Video) -> Result<Outcome, TrialError> {
        let link = &self.cell.link;
        let mut rig = Rig::new(Wlan::new(self.cell.clone())?, link.receivers, link.seed);
        if let Some(mut config) = self.agents.clone() {
            config.attempts = Some(link.attempts);
            config.path = if link.receivers > 1 { Path::Group } else { Path::Shared };
            rig.start(&config)?;
        }
        rig.play(video.packetize(self.packaging, self.packet_size, link.seed));
        rig.run_for(link.delay + self.playout);

        let (frames, cell) = (&video.film.frames, rig.medium.stats());
        let (seconds, share) = (video.film.duration().as_secs_f64(), 1.0 / link.receivers as f64);
        let (mut outcome, mut mended) = (Outcome { worst_decodable_frames: 1.0, ..Outcome::default() }, 0.0);
        for player in (0..link.receivers).rev() {
            let score = rig.score(player, frames, 0, self.playout);
            let freezes = || score.frames.split(|&good| good).map(<[bool]>::len).filter(|&run| run > 0);
            outcome.decodable_frames += score.decodable_frames;
            outcome.worst_decodable_frames = outcome.worst_decodable_frames.min(score.decodable_frames);
            outcome.residual_loss += share * score.residual_loss;
            outcome.frame_delay += share * score.frame_delay.as_secs_f64();
            outcome.longest_frame_delay += share * score.longest_frame_delay.as_secs_f64();
            outcome.freezes += share * freezes().count() as f64;
            outcome.longest_freeze +=
                share * freezes().max().unwrap_or(0) as f64 * seconds / frames.len().max(1) as f64;
            mended += share * rig.receiver(player).map_or(0, |receiver| receiver.stats().mended) as f64;
            outcome.first = score;
        }
        let sent = rig.sender.as_ref().map(|sender| *sender.stats()).unwrap_or_default();
        let (sources, repair) =
            (rig.traffic.sources.max(1) as f64, (sent.repair_symbols + sent.resent) as f64);
        let per = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
        let [source_airtime, added_airtime] =
            [cell.source_airtime, cell.added_airtime].map(|time| time.as_secs_f64());
        Ok(Outcome {
            decodable_frames: outcome.decodable_frames / link.receivers as f64,
            byte_overhead: (sent.added_bytes + rig.traffic.feedback_bytes) as f64
                / rig.traffic.source_bytes.max(1) as f64,
            airtime_overhead: per(added_airtime, source_airtime).unwrap_or(0.0),
            airtime: per(source_airtime + added_airtime, seconds).unwrap_or(0.0).min(1.0),
            mean_queue: cell.mean_queue(),
            repair_packets: repair,
            repair_per_block: per(sent.repair_symbols as f64, sent.blocks as f64),
            recovery_efficiency: per(mended, repair),
            fec_efficiency: (sources + mended) / (sources + repair),
            ..outcome
        })
    }
}
