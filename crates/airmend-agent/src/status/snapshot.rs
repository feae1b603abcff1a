//! A snapshot, and how it is read from a sender or a receiver.

use std::collections::BTreeMap;
use std::time::Duration;

use airmend_core::{Feedback, Format, Receiver, Rejections, Sender};
use serde::{Deserialize, Serialize};

use super::counters::{self, Counter, EncoderCounts, PortCounts};
use super::health::Diagnosis;
use super::path::PathStatus;

/// The state of all the agents in one event loop.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Snapshot {
    /// airmend's version.
    pub version: String,
    /// The time since the loop was made.
    pub uptime_seconds: f64,
    /// Each agent's verdict on itself, the one that most needs attention first.
    pub diagnoses: Vec<Diagnosis>,
    /// Every relay's flow, and those on interfaces.
    pub flows: Vec<FlowStatus>,
    /// The agents on interfaces.
    pub interfaces: Vec<InterfaceStatus>,
    /// The relays that wait for viewers. Each viewer has a flow.
    pub servers: Vec<ServerStatus>,
    /// The simulated links.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<LinkStatus>,
}

impl Snapshot {
    pub(crate) fn new(uptime: Duration) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: uptime.as_secs_f64(),
            ..Self::default()
        }
    }

    /// Adds another agent's flows.
    pub fn merge(mut self, other: Self) -> Self {
        self.diagnoses.extend(other.diagnoses);
        self.diagnoses.sort_by_key(|diagnosis| diagnosis.health);
        self.flows.extend(other.flows);
        self.interfaces.extend(other.interfaces);
        self.servers.extend(other.servers);
        self.links.extend(other.links);
        self
    }
}

/// One flow at one agent. Shares run from 0 to 1. What an agent cannot know is null.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FlowStatus {
    /// Its two addresses, as `FROM -> TO`.
    pub name: String,
    /// `protect` or `repair`.
    pub role: String,
    /// For a viewer that has called, its address.
    pub viewer: Option<String>,
    /// Whether the agent works on it.
    pub enabled: bool,
    /// The policy, or the standard format, that protects it.
    pub policy: Option<String>,
    /// The video's codec, once it is known.
    pub codec: Option<String>,
    /// What the agent is doing and why, in words.
    pub reason: String,
    /// With `--shed`, what that can do for this flow, in words.
    pub shedding: Option<String>,
    /// The agents heard at the other end.
    pub peers: usize,
    /// The latency budget that holds.
    pub latency_ms: f64,
    /// The longest that video is held behind a gap.
    pub max_wait_ms: Option<f64>,
    /// For `protect` the current estimate, and for `repair` the share since the start.
    pub link_loss: Option<f64>,
    /// The share that stayed lost, over the same time as `link_loss`.
    pub residual_loss: Option<f64>,
    /// The share of the radio's attempts that fail.
    pub attempt_loss: Option<f64>,
    /// Added bytes over the media's, since the start.
    pub overhead: f64,
    /// The round trip between the agents.
    pub round_trip_ms: Option<f64>,
    /// The packets that wait for the link.
    pub queue: Option<f64>,
    /// The mean time that a packet was held, since the start.
    pub mean_delay_ms: Option<f64>,
    /// The longest such time.
    pub longest_delay_ms: Option<f64>,
    /// The time for which the picture was late or broken, since the start.
    pub frozen_seconds: Option<f64>,
    /// The bits a second of UDP payload that the camera has lately sent.
    pub media_bps: Option<u64>,
    /// The bits a second of it that the link has room for, beside repair.
    pub fitting_bps: Option<u64>,
    /// The bits a second that the encoder was last asked for.
    pub target_bps: Option<u64>,
    /// Why orders do not reach the encoder or have no effect, while that is so.
    pub encoder_error: Option<String>,
    /// Its paths, where it has several or is encrypted.
    pub paths: Vec<PathStatus>,
    /// Totals since the start. [`counter_meanings`](super::counter_meanings) lists them.
    pub counts: BTreeMap<String, u64>,
}

const NO_MEDIA: &str = "no media has come";

fn millis(span: Duration) -> f64 {
    span.as_secs_f64() * 1e3
}

/// Why no peer is heard, if one has been refused.
fn mismatch(heard: bool, rejected: &Rejections) -> Option<&'static str> {
    let causes = [
        (rejected.wrong_encryption, "only one of the two ends encrypts, so nothing is delivered"),
        (
            rejected.wrong_key,
            "no agent with our key is heard, but one with another key has been; media passes unrepaired, unless it is encrypted",
        ),
        (
            rejected.wrong_version,
            "no agent of our wire version is heard, but another has been; media passes unrepaired",
        ),
    ];
    causes.into_iter().find(|&(count, _)| count > 0 && !heard).map(|(_, cause)| cause)
}

/// Whether `text` is a flow's name, or the address at either of its ends.
pub(crate) fn names_flow(text: &str, name: &str) -> bool {
    name == text || name.split(" -> ").any(|end| end == text)
}

impl FlowStatus {
    /// Whether this is its name, or the address at either of its ends.
    pub fn is_named(&self, text: &str) -> bool {
        names_flow(text, &self.name)
    }

    pub(crate) fn of_sender(name: &str, sender: &Sender) -> Self {
        let stats = sender.stats();
        let estimate = sender.estimate();
        let heard = estimate.receivers > 0;
        let status = Self {
            name: name.into(),
            role: "protect".into(),
            enabled: true,
            codec: sender.video().codec().map(|codec| codec.name().into()),
            policy: Some(match sender.config().format {
                Format::Native => sender.config().policy.name().into(),
                format => format.name().into(),
            }),
            reason: mismatch(heard, &stats.rejected)
                .or((stats.sources == 0).then_some(NO_MEDIA))
                .map_or_else(|| sender.reason().to_string(), Into::into),
            shedding: sender.shedding().map(|shedding| shedding.to_string()),
            peers: estimate.receivers,
            latency_ms: millis(estimate.latency),
            max_wait_ms: Some(millis(estimate.max_wait)),
            link_loss: sender.link_loss(),
            // A plain player does not tell what stays lost.
            residual_loss: (heard && estimate.protecting).then_some(estimate.residual_loss),
            attempt_loss: estimate.attempt_loss,
            overhead: sender.overhead(),
            round_trip_ms: estimate.round_trip.map(millis),
            queue: Some(estimate.queue),
            fitting_bps: sender.fitting_bitrate().map(|rate| rate as u64),
            ..Self::default()
        };
        status.with(counters::SENDER, stats).with(counters::REJECTIONS, &stats.rejected)
    }

    pub(crate) fn of_receiver(name: &str, receiver: &Receiver) -> Self {
        let stats = receiver.stats();
        let heard = receiver.hears_sender();
        let direct_bytes = stats.direct_bytes();
        let all_bytes = (stats.received_bytes + stats.added_bytes + stats.feedback_bytes) as f64;
        let status = Self {
            name: name.into(),
            role: "repair".into(),
            enabled: true,
            reason: mismatch(heard, &stats.rejected)
                .or((stats.received == 0).then_some(NO_MEDIA))
                .unwrap_or(match (receiver.format(), heard) {
                    (Format::Native, _) if receiver.feedback() == Feedback::Rtcp => {
                        "asking in RTCP for the RTP packets that are lost"
                    }
                    (Format::Rist, true) => "asking the RIST sender for the packets that are lost",
                    (Format::Rist, false) => {
                        "no RTCP comes from a RIST sender, so media is only put in order"
                    }
                    (Format::Native, true) => "recovering lost packets from the protect agent's repair",
                    (Format::Native, false) => "no protect agent is heard, so media only passes through",
                    (_, true) => "recovering lost packets from the sender's parity",
                    (_, false) => "no parity has come, so media is only put in order",
                })
                .into(),
            peers: heard.into(),
            latency_ms: millis(receiver.latency()),
            max_wait_ms: Some(millis(receiver.max_wait())),
            link_loss: Some(stats.link_loss()),
            residual_loss: Some(stats.residual_loss()),
            overhead: if direct_bytes > 0.0 { (all_bytes / direct_bytes - 1.0).max(0.0) } else { 0.0 },
            mean_delay_ms: Some(millis(stats.waited) / stats.delivered.max(1) as f64),
            longest_delay_ms: Some(millis(stats.longest_wait)),
            frozen_seconds: Some(stats.frozen.as_secs_f64()),
            ..Self::default()
        };
        status.with(counters::RECEIVER, stats).with(counters::REJECTIONS, &stats.rejected)
    }

    /// A flow that an interface's agent sees and does not protect.
    #[cfg(target_os = "linux")]
    pub(crate) fn left_alone(name: String, why: impl std::fmt::Display, packets: u64) -> Self {
        Self {
            name,
            role: "protect".into(),
            reason: format!("left alone: {why}"),
            counts: [("sources".into(), packets)].into(),
            ..Self::default()
        }
    }

    pub(crate) fn with_ports(self, ports: &PortCounts) -> Self {
        self.with(counters::PORTS, ports)
    }

    pub(crate) fn with_rejections(self, rejected: &Rejections) -> Self {
        self.with(counters::REJECTIONS, rejected)
    }

    pub(crate) fn add_encoder_counts(&mut self, counts: &EncoderCounts) {
        for (key, count) in read(counters::ENCODER, counts) {
            *self.counts.entry(key).or_default() += count;
        }
    }

    /// One of its counters, or zero if it has none such.
    pub fn count(&self, key: &str) -> u64 {
        self.counts.get(key).copied().unwrap_or(0)
    }

    fn with<T>(mut self, table: &[Counter<T>], stats: &T) -> Self {
        self.counts.extend(read(table, stats));
        self
    }
}

fn read<'a, T>(table: &'a [Counter<T>], stats: &'a T) -> impl Iterator<Item = (String, u64)> + 'a {
    table.iter().map(|counter| (counter.key.into(), (counter.read)(stats)))
}

/// An agent on an interface, apart from its flows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct InterfaceStatus {
    /// The interface's name.
    pub name: String,
    /// `protect` or `repair`.
    pub role: String,
    /// The flows that it has taken up now.
    pub flows: usize,
    /// Times that a flow passed unprotected because a limit had been reached.
    pub refused_flows: u64,
    /// Packets that could not be put back into the kernel.
    pub injection_errors: u64,
    /// Its own sockets' counts, and the sums over the flows that have ended.
    pub counts: BTreeMap<String, u64>,
}

#[cfg(target_os = "linux")]
impl InterfaceStatus {
    pub(crate) fn new(name: &str, role: &str) -> Self {
        Self { name: name.into(), role: role.into(), ..Self::default() }
    }

    pub(crate) fn add_ended(&mut self, flow: &FlowStatus) {
        self.add(flow.counts.clone());
    }

    pub(crate) fn with(&self, flows: usize, refused_flows: u64, ports: &PortCounts) -> Self {
        let mut status = Self { flows, refused_flows, ..self.clone() };
        status.add(read(counters::PORTS, ports));
        status
    }

    pub(crate) fn with_rejections(mut self, rejected: &Rejections) -> Self {
        self.add(read(counters::REJECTIONS, rejected));
        self
    }

    fn add(&mut self, counts: impl IntoIterator<Item = (String, u64)>) {
        for (key, count) in counts {
            *self.counts.entry(key).or_default() += count;
        }
    }
}

/// A relay that waits for viewers, apart from their flows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ServerStatus {
    /// Where it takes the stream and where it serves it, as `FROM -> TO (serving)`.
    pub name: String,
    /// The viewers that it has now.
    pub viewers: usize,
    /// Calls that were turned down for lack of room.
    pub refused_calls: u64,
    /// The counts of its sockets, of the calls that it has dropped, and of its orders to the encoder.
    pub counts: BTreeMap<String, u64>,
}

/// A simulated link between two ports.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LinkStatus {
    /// Its two addresses, as `FROM -> TO`.
    pub name: String,
    /// Towards the player.
    pub forward: DirectionStatus,
    /// Towards the camera.
    pub back: DirectionStatus,
}

/// One direction of such a link.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct DirectionStatus {
    /// Packets offered.
    pub packets: u64,
    /// Their IP bytes.
    pub bytes: u64,
    /// Packets lost on the air.
    pub lost: u64,
    /// Packets dropped by the full queue.
    pub overflowed: u64,
    /// The mean length of the queue, in packets.
    pub mean_queue: f64,
    /// The IP bytes that the simulated downloads have delivered. They count in none of the above.
    #[serde(default)]
    pub download_bytes: u64,
}
