//! What has happened to the agents, whether or not anyone was watching.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The past of all the agents in one event loop.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct History {
    /// Each agent's last thousand events, the oldest first.
    pub events: Vec<HistoryEvent>,
    /// Each agent's last hour.
    pub agents: Vec<AgentFigures>,
}

impl History {
    /// Adds other agents' past.
    pub fn merge(mut self, other: Self) -> Self {
        self.events.extend(other.events);
        self.events.sort_by(|a, b| b.age_seconds.total_cmp(&a.age_seconds));
        self.agents.extend(other.agents);
        self
    }
}

/// One thing that has happened to a flow. It displays as words, without its time and its flow.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HistoryEvent {
    /// When it began, as in RFC 3339.
    pub time: String,
    /// The same, as the time since then.
    pub age_seconds: f64,
    /// The name of the agent.
    pub agent: String,
    /// The name of the flow.
    pub flow: String,
    /// `silence`, `freeze`, `dip`, `failover`, `failback`, `bitrate`, `key_frame`, `peer_up` or `peer_down`.
    pub kind: String,
    /// How long it lasted, or zero.
    pub duration_ms: f64,
    /// For a trouble: `stall`, `outage`, `queue`, `loss`, `before_protect` or `first_path_silent`.
    pub cause: Option<String>,
    /// For a freeze, the frames that were whole only after their deadline.
    pub late_frames: u16,
    /// And those that lacked a part of their own or of a reference.
    pub broken_frames: u16,
    /// All of that in words.
    pub text: String,
}

impl fmt::Display for HistoryEvent {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.text)
    }
}

/// One agent's figures, with all its flows added up.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AgentFigures {
    /// A relay's two addresses, or the interface's name.
    pub name: String,
    /// The oldest first. There is none for a time without media.
    pub periods: Vec<Period>,
}

/// A second of the last two minutes, or ten of the hour before.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Period {
    /// The time since it began.
    pub age_seconds: f64,
    /// Its length.
    pub seconds: f64,
    /// What happened in it.
    #[serde(flatten)]
    pub figures: Figures,
}

/// Totals over some time. At `protect` the losses and the delay are estimates, and no frames are counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Figures {
    /// Frames that were whole by their deadline.
    pub frames_on_time: f64,
    /// Those that were whole later.
    pub frames_late: f64,
    /// Those that never were.
    pub frames_broken: f64,
    /// Media packets that the link should have carried.
    pub packets: f64,
    /// Those that it lost.
    pub lost_on_link: f64,
    /// Those of them that stayed lost.
    pub stayed_lost: f64,
    /// Packets that were missing before `protect`.
    pub missing: f64,
    /// The IP bytes of the media.
    pub media_bytes: f64,
    /// The IP bytes that the agents added.
    pub added_bytes: f64,
    /// The waits of all packets, added up: behind a gap at `repair`, and in the link's queue at `protect`.
    pub waited_ms: f64,
}

impl Figures {
    pub(crate) fn plus(self, other: Self) -> Self {
        self.combine(other, |own, other| own + other)
    }

    /// What has been added since these earlier totals.
    pub(crate) fn since(self, earlier: Self) -> Self {
        self.combine(earlier, |own, earlier| (own - earlier).max(0.0))
    }

    fn combine(self, other: Self, how: fn(f64, f64) -> f64) -> Self {
        Self {
            frames_on_time: how(self.frames_on_time, other.frames_on_time),
            frames_late: how(self.frames_late, other.frames_late),
            frames_broken: how(self.frames_broken, other.frames_broken),
            packets: how(self.packets, other.packets),
            lost_on_link: how(self.lost_on_link, other.lost_on_link),
            stayed_lost: how(self.stayed_lost, other.stayed_lost),
            missing: how(self.missing, other.missing),
            media_bytes: how(self.media_bytes, other.media_bytes),
            added_bytes: how(self.added_bytes, other.added_bytes),
            waited_ms: how(self.waited_ms, other.waited_ms),
        }
    }
}
