//! One run of a video through a cell, and what came of it.

use std::time::Duration;

use airmend_core::{ConfigError, PathKind, Reason, Sender, SenderConfig};

use crate::frame_trace::{FrameTrace, Packaging};
use crate::ldpc::{LdpcBlocks, LdpcLink};
use crate::link::{Link, LinkSettings};
use crate::link_error::LinkError;
use crate::medium::Medium;
use crate::rig::Rig;
use crate::score::Score;
use crate::video::Video;
use crate::wlan::{Wlan, WlanSettings, WlanStats};

/// Why a trial cannot run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TrialError {
    /// The cell is impossible.
    #[error(transparent)]
    Cell(#[from] LinkError),
    /// The agents' settings are out of range.
    #[error(transparent)]
    Agents(#[from] ConfigError),
}

/// All that decides a run, but for its video. The same trial always has the same outcome.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Trial {
    /// The cell. Its seed is the run's.
    pub cell: WlanSettings,
    /// Whether the cell's link is a probe's record. That has all that the radio did, so none is simulated.
    pub is_recorded: bool,
    /// The links of the agents' [further paths](SenderConfig::further_paths). Their seeds follow from the cell's.
    pub further_links: Vec<LinkSettings>,
    /// The settings of the agents, or nothing to run without them.
    pub agents: Option<SenderConfig>,
    /// LDPC coders at both ends. They take the place of agents.
    pub ldpc: Option<LdpcBlocks>,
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
            is_recorded: false,
            further_links: Vec::new(),
            agents: None,
            ldpc: None,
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
    /// The share of frames that could be shown by their deadline, where a late reference still serves them.
    pub on_time_frames: f64,
    /// The share of the camera's datagrams that came late or never.
    pub residual_loss: f64,
    /// The mean seconds from a frame's first datagram leaving to its last arriving, beyond the wire's delay.
    pub frame_delay: f64,
    /// The longest such time.
    pub longest_frame_delay: f64,
    /// The runs of frames that were not on time.
    pub freezes: f64,
    /// The longest of them, in seconds.
    pub longest_freeze: f64,
    /// The agents' IP bytes, both ways, as a share of the camera's.
    pub byte_overhead: f64,
    /// The IP bytes on further paths, both ways, as a share of the camera's.
    pub further_path_bytes: Option<f64>,
    /// The agents' airtime, as a share of the camera's.
    pub airtime_overhead: f64,
    /// The share of the time for which the flow and its agents held the channel.
    pub airtime: f64,
    /// The mean length of the access point's queue.
    pub mean_queue: f64,
    /// The repair packets sent, and the retransmissions.
    pub repair_packets: f64,
    /// Repair packets for each block, for a policy that has blocks.
    pub repair_per_block: Option<f64>,
    /// Packets recovered for each repair packet.
    pub recovery_efficiency: Option<f64>,
    /// Media and recovered packets, over media and repair packets.
    pub fec_efficiency: f64,
    /// The packets of the frames that came whole, over media and repair packets.
    pub utilisation: f64,

    /// What decided the sending agent's repair at the end.
    pub reason: Option<Reason>,
    /// What the first receiver got.
    pub first: Score,
}

impl Outcome {
    /// Whether a radio was simulated, without which there is no airtime.
    pub fn has_radio(&self) -> bool {
        self.airtime > 0.0
    }
}

impl Trial {
    /// Checks every setting against its limits.
    pub fn check(&self) -> Result<(), TrialError> {
        self.cell.check()?;
        if let Some(blocks) = self.ldpc {
            blocks.check()?;
        }
        for link in &self.further_links {
            link.check()?;
        }
        if let Some(config) = self.sender_config() {
            config.check()?;
        }
        Ok(())
    }

    /// Sends the video.
    pub fn run(&self, video: &Video) -> Result<Outcome, TrialError> {
        self.check()?;
        if self.is_recorded {
            let link = LinkSettings { capacity: self.cell.capacity.clone(), ..self.cell.link.clone() };
            self.run_over(Link::new(link)?, video, |_| WlanStats::default())
        } else {
            self.run_over(Wlan::new(self.cell.clone())?, video, |cell| cell.stats().to_owned())
        }
    }

    fn run_over<M: Medium>(
        &self,
        medium: M,
        video: &Video,
        stats: fn(&M) -> WlanStats,
    ) -> Result<Outcome, TrialError> {
        let link = &self.cell.link;
        let mut rig = Rig::new(LdpcLink::new(medium, self.ldpc), link.receivers, link.seed);
        for (index, further) in (1..).zip(&self.further_links) {
            let seed = link.seed.wrapping_add(index << 32);
            rig.further_links.push(Link::new(LinkSettings { seed, ..further.clone() })?);
        }
        if let Some(config) = self.sender_config() {
            rig.start(&config)?;
        }
        rig.play(video.packetize(self.packaging, self.packet_size, link.seed));
        rig.run_for(link.delay + self.playout);

        Ok(self.measure(&rig, &stats(&rig.medium.medium), &video.film))
    }

    fn sender_config(&self) -> Option<SenderConfig> {
        let link = &self.cell.link;
        let mut config = self.agents.clone().filter(|_| self.ldpc.is_none())?;
        config.attempts = (!self.is_recorded).then_some(link.attempts);
        config.path = match link.receivers {
            2.. => PathKind::Group,
            _ if self.cell.has_repair_port => PathKind::Beside,
            _ => PathKind::Shared,
        };
        Some(config)
    }

    fn measure(&self, rig: &Rig<LdpcLink<impl Medium>>, cell: &WlanStats, trace: &FrameTrace) -> Outcome {
        let receivers = self.cell.link.receivers;
        let weight = 1.0 / receivers as f64;
        let seconds = trace.duration().as_secs_f64();
        let mut outcome = Outcome { worst_decodable_frames: 1.0, ..Outcome::default() };
        let coded = rig.medium.stats;
        let mut recovered = weight * coded.recovered as f64;
        // Backwards, so that the score which stays in `first` is the first receiver's.
        for player in (0..receivers).rev() {
            let score = rig.score(player, &trace.frames, 0, self.playout);
            let freezes = || score.on_time.split(|&good| good).map(<[bool]>::len).filter(|&run| run > 0);
            let longest_freeze = freezes().max().unwrap_or(0) as f64;
            outcome.decodable_frames += score.decodable_frames;
            outcome.worst_decodable_frames = outcome.worst_decodable_frames.min(score.decodable_frames);
            outcome.on_time_frames += score.on_time_frames;
            outcome.residual_loss += weight * score.residual_loss;
            outcome.frame_delay += weight * score.frame_delay.as_secs_f64();
            outcome.longest_frame_delay += weight * score.longest_frame_delay.as_secs_f64();
            outcome.freezes += weight * freezes().count() as f64;
            outcome.longest_freeze += weight * longest_freeze * seconds / trace.frames.len().max(1) as f64;
            outcome.utilisation += weight * score.useful_packets as f64;
            outcome.first = score;
            if let Some(receiver) = rig.receiver(player) {
                recovered += weight * receiver.stats().mended as f64;
            }
        }

        let mut sent = rig.sender.as_ref().map(|sender| *sender.stats()).unwrap_or_default();
        sent.blocks += coded.blocks;
        sent.repair_symbols += coded.repair_packets;
        sent.added_bytes += coded.added_bytes;
        let media_packets = rig.traffic.sources.max(1) as f64;
        let repair_packets = (sent.repair_symbols + sent.resent) as f64;
        let media_bytes = rig.traffic.source_bytes.max(1) as f64;
        let [first_bytes, further_bytes @ ..] = rig.traffic.path_bytes.map(|bytes| bytes as f64);

        let mut byte_overhead = (sent.added_bytes + rig.traffic.feedback_bytes) as f64 / media_bytes;
        let mut media_airtime = cell.source_airtime.as_secs_f64();
        let airtime = media_airtime + cell.added_airtime.as_secs_f64();
        // The cell cannot see into envelopes, so their airtime is split by their bytes.
        if self.agents.as_ref().is_some_and(|config| config.encrypt || !config.further_paths.is_empty()) {
            byte_overhead = rig.traffic.byte_overhead().max(0.0);
            media_airtime = airtime * (media_bytes / first_bytes).min(1.0);
        }
        let ratio = |part: f64, whole: f64| (whole > 0.0).then(|| part / whole);
        Outcome {
            decodable_frames: outcome.decodable_frames / receivers as f64,
            on_time_frames: outcome.on_time_frames / receivers as f64,
            byte_overhead,
            further_path_bytes: (!self.further_links.is_empty())
                .then(|| further_bytes.iter().sum::<f64>() / media_bytes),
            airtime_overhead: ratio(airtime - media_airtime, media_airtime).unwrap_or(0.0),
            airtime: ratio(airtime, seconds).unwrap_or(0.0).min(1.0),
            mean_queue: cell.mean_queue(),
            repair_packets,
            repair_per_block: ratio(sent.repair_symbols as f64, sent.blocks as f64),
            recovery_efficiency: ratio(recovered, repair_packets),
            fec_efficiency: (media_packets + recovered) / (media_packets + repair_packets),
            utilisation: outcome.utilisation / (media_packets + repair_packets),
            reason: rig.sender.as_ref().map(Sender::reason),
            ..outcome
        }
    }
}
