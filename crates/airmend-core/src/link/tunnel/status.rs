//! What the operator is told of each path.

use core::net::SocketAddr;
use core::time::Duration;

use crate::io::{PathId, PathRole};

/// How a path is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PathState {
    /// It has not answered yet, or not for a second.
    #[default]
    Down,
    /// It has fallen silent, and others carry the stream.
    Stalled,
    /// It answers, and carries nothing.
    Standby,
    /// It carries the stream, or a part of it.
    Active,
}

impl PathState {
    /// Its name in the status.
    pub fn name(self) -> &'static str {
        match self {
            Self::Down => "down",
            Self::Stalled => "stalled",
            Self::Standby => "standby",
            Self::Active => "active",
        }
    }
}

/// One path, as one end sees it. Bytes include the IP and UDP headers.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct PathStatus {
    /// Which it is.
    pub id: PathId,
    /// A sender's role for a further path.
    pub role: Option<PathRole>,
    /// Where a receiver hears it from.
    pub peer: Option<SocketAddr>,
    /// How it is doing.
    pub state: PathState,
    /// Whether a receiver other than the primary's answers on it, so that a sender does not use it.
    pub leads_elsewhere: bool,
    /// Its round trip with empty queues. Only a sender knows it.
    pub round_trip: Option<Duration>,
    /// The share of packets that it has lately lost, leaving out outages.
    pub loss: f64,
    /// The bytes a second that it carries at most, while a sender can measure that.
    pub delivery_rate: Option<f64>,
    /// All that this end has sent on it.
    pub sent_bytes: u64,
    /// All that this end has received on it.
    pub received_bytes: u64,
}

/// A path that has had no data for this long is on standby.
pub(super) const ACTIVE_TIME: Duration = Duration::from_millis(500);
