//! One of a flow's paths.

use serde::{Deserialize, Serialize};

/// One path at one agent. Bytes include the IP and UDP headers. What an agent cannot know is null.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PathStatus {
    /// Its place in the sender's order, from 1.
    pub number: usize,
    /// The far end's address, and the interface if one is named.
    pub name: String,
    /// For a further path at `protect`: `backup`, `share` or `copy`.
    pub role: Option<String>,
    /// `active`, `standby`, `stalled` or `down`.
    pub state: String,
    /// Its round trip with empty queues.
    pub round_trip_ms: Option<f64>,
    /// The share of packets that it has lately lost.
    pub loss: f64,
    /// The bits a second that it carries at most, while that can be measured.
    pub capacity_bps: Option<u64>,
    /// All that this agent has sent on it.
    pub sent_bytes: u64,
    /// All that this agent has received on it.
    pub received_bytes: u64,
}

impl PathStatus {
    pub(crate) fn new(name: String, path: &airmend_core::PathStatus) -> Self {
        Self {
            number: path.id.index() + 1,
            name,
            role: path.role.map(|role| role.name().into()),
            state: path.state.name().into(),
            round_trip_ms: path.round_trip.map(|trip| trip.as_secs_f64() * 1e3),
            loss: path.loss,
            capacity_bps: path.delivery_rate.map(|rate| (8.0 * rate) as u64),
            sent_bytes: path.sent_bytes,
            received_bytes: path.received_bytes,
        }
    }
}
