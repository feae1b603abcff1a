//! The state of every flow at one moment. Its JSON keys are a promise to scripts.

use std::collections::BTreeMap;
use std::time::Duration;

use airmend_core::{Format, Receiver, Rejections, Sender};
use serde::{Deserialize, Serialize};

use super::counters::{self, Counter, PortCounts};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Snapshot {
    pub version: String,
    pub uptime_seconds: f64,
    pub flows: Vec<FlowStatus>,
    pub interfaces: Vec<InterfaceStatus>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub links: Vec<LinkStatus>,
}

impl Snapshot {
    pub fn new(uptime: Duration) -> Self {
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: uptime.as_secs_f64(),
            ..Self::default()
        }
    }

    /// Adds another agent's flows.
    pub fn merge(mut self, other: Self) -> Self {
        self.flows.extend(other.flows);
        self.interfaces.extend(other.interfaces);
        self.links.extend(other.links);
        self
    }
}

/// Shares run from 0 to 1. What an agent cannot know is null.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct FlowStatus {
    pub name: String,
    /// `protect` or `repair`.
    pub role: String,
    pub enabled: bool,
    pub policy: Option<String>,
    /// The video's codec, once it is known.
    pub codec: Option<String>,
    pub reason: String,
    /// The agents heard at the other end.
    pub peers: usize,
    pub latency_ms: f64,
    /// For `protect` the current estimate, and for `repair` the share since the start.
    pub link_loss: Option<f64>,
    pub residual_loss: Option<f64>,
    pub attempt_loss: Option<f64>,
    pub overhead: f64,
    pub round_trip_ms: Option<f64>,
    pub queue: Option<f64>,
    pub mean_delay_ms: Option<f64>,
    pub longest_delay_ms: Option<f64>,
    pub counts: BTreeMap<String, u64>,
}

fn millis(span: Duration) -> f64 {
    span.as_secs_f64() * 1e3
}

/// Why no peer is heard, if one has been refused.
fn mismatch(heard: bool, rejected: &Rejections) -> Option<&'static str> {
    let causes = [
        (
            rejected.wrong_key,
            "no agent with our key is heard, but one with another key has been; sources pass unrepaired",
        ),
        (
            rejected.wrong_version,
            "no agent of our wire version is heard, but another has been; sources pass unrepaired",
        ),
    ];
    causes.into_iter().find(|&(count, _)| count > 0 && !heard).map(|(_, cause)| cause)
}

impl FlowStatus {
    pub fn of_sender(name: &str, sender: &Sender) -> Self {
        let (stats, signals) = (sender.stats(), sender.signals());
        let heard = signals.receivers > 0;
        let status = Self {
            name: name.into(),
            role: "protect".into(),
            enabled: true,
            codec: sender.video().codec().map(|codec| codec.name().into()),
            policy: Some(match sender.config().format {
                Format::Native => sender.config().policy.name().into(),
                format => format.name().into(),
            }),
            reason: mismatch(heard, &stats.rejected).map_or_else(|| sender.reason().to_string(), Into::into),
            peers: signals.receivers,
            latency_ms: millis(signals.latency),
            link_loss: sender.link_loss(),
            residual_loss: heard.then_some(signals.residual_loss),
            attempt_loss: signals.attempt_loss,
            overhead: (stats.added_bytes + stats.feedback_bytes) as f64 / stats.source_bytes.max(1) as f64,
            round_trip_ms: signals.round_trip.map(millis),
            queue: Some(signals.queue),
            ..Self::default()
        };
        status.with(counters::SENDER, stats).with(counters::REJECTIONS, &stats.rejected)
    }

    pub fn of_receiver(name: &str, receiver: &Receiver) -> Self {
        let (stats, heard) = (receiver.stats(), receiver.hears_sender());
        // A copy that the sender sent again looks like any source, so go by the mean size of those.
        let source_size = stats.received_bytes as f64 / stats.received.max(1) as f64;
        let direct_bytes = source_size * (stats.delivered - stats.mended) as f64;
        let all_bytes = (stats.received_bytes + stats.added_bytes + stats.feedback_bytes) as f64;
        let status = Self {
            name: name.into(),
            role: "repair".into(),
            enabled: true,
            reason: mismatch(heard, &stats.rejected)
                .unwrap_or(match (receiver.format(), heard) {
                    (Format::Native, true) => "mending what the protect agent's repair allows",
                    (Format::Native, false) => "no protect agent is heard, so sources only pass through",
                    (_, true) => "mending what the sender's parity allows",
                    (_, false) => "no parity has come, so sources are only put in order",
                })
                .into(),
            peers: heard.into(),
            latency_ms: millis(receiver.latency()),
            link_loss: Some(stats.link_loss()),
            residual_loss: Some(stats.residual_loss()),
            overhead: if direct_bytes > 0.0 { (all_bytes / direct_bytes - 1.0).max(0.0) } else { 0.0 },
            mean_delay_ms: Some(millis(stats.waited) / stats.delivered.max(1) as f64),
            longest_delay_ms: Some(millis(stats.longest_wait)),
            ..Self::default()
        };
        status.with(counters::RECEIVER, stats).with(counters::REJECTIONS, &stats.rejected)
    }

    /// A flow that an interface's agent sees and does not protect.
    pub fn left_alone(name: String, why: &str, sources: u64) -> Self {
        Self {
            name,
            role: "protect".into(),
            reason: format!("left alone: {why}"),
            counts: [("sources".into(), sources)].into(),
            ..Self::default()
        }
    }

    pub fn with_ports(self, ports: &PortCounts) -> Self {
        self.with(counters::PORTS, ports)
    }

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
pub struct InterfaceStatus {
    pub name: String,
    pub role: String,
    /// The flows that it has taken up now.
    pub flows: usize,
    /// Times that a flow passed unprotected because a limit had been reached.
    pub refused_flows: u64,
    pub injection_errors: u64,
    /// Its own sockets' counts, and the sums over the flows that have ended.
    pub counts: BTreeMap<String, u64>,
}

impl InterfaceStatus {
    pub fn new(name: &str, role: &str) -> Self {
        Self { name: name.into(), role: role.into(), ..Self::default() }
    }

    pub fn add_ended(&mut self, flow: &FlowStatus) {
        self.add(flow.counts.clone());
    }

    pub fn with(&self, flows: usize, refused_flows: u64, ports: &PortCounts) -> Self {
        let mut status = Self { flows, refused_flows, ..self.clone() };
        status.add(read(counters::PORTS, ports));
        status
    }

    pub fn with_rejections(mut self, rejected: &Rejections) -> Self {
        self.add(read(counters::REJECTIONS, rejected));
        self
    }

    fn add(&mut self, counts: impl IntoIterator<Item = (String, u64)>) {
        counts.into_iter().for_each(|(key, count)| *self.counts.entry(key).or_default() += count);
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LinkStatus {
    pub name: String,
    pub forward: WayStatus,
    pub back: WayStatus,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct WayStatus {
    pub packets: u64,
    pub bytes: u64,
    pub lost: u64,
    pub overflowed: u64,
    pub mean_queue: f64,
}
