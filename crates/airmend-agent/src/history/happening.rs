//! The kinds of event, each with its key and its words.

use std::fmt;
use std::time::Duration;

use airmend_core::{BitrateRange, Cause, Incident, IncidentKind};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Happening {
    Incident(Incident),
    /// The first path has been silent for this long, while another carried the stream.
    Failover {
        duration: Duration,
        is_over: bool,
    },
    /// It is back, after a failover that was told while it went on.
    Failback(Duration),
    Bitrate(u64),
    KeyFrame,
    PeerUp(&'static str),
    PeerDown(&'static str),
}

impl Happening {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Incident(Incident { kind: IncidentKind::Silence, .. }) => "silence",
            Self::Incident(Incident { kind: IncidentKind::Freeze, .. }) => "freeze",
            Self::Incident(_) => "dip",
            Self::Failover { .. } => "failover",
            Self::Failback(_) => "failback",
            Self::Bitrate(_) => "bitrate",
            Self::KeyFrame => "key_frame",
            Self::PeerUp(_) => "peer_up",
            Self::PeerDown(_) => "peer_down",
        }
    }

    pub fn duration(&self) -> Duration {
        match *self {
            Self::Incident(Incident { duration, .. })
            | Self::Failover { duration, .. }
            | Self::Failback(duration) => duration,
            _ => Duration::ZERO,
        }
    }

    pub fn cause(&self) -> Option<&'static str> {
        match self {
            Self::Incident(incident) => Some(describe(incident.cause).0),
            Self::Failover { .. } => Some("first_path_silent"),
            _ => None,
        }
    }
}

/// A cause's key, and its words.
fn describe(cause: Cause) -> (&'static str, &'static str) {
    match cause {
        Cause::Stall => ("stall", "the link stalled, and then delivered what it had held"),
        Cause::Outage => ("outage", "an outage of the link lost everything"),
        Cause::Queue => ("queue", "the link was too slow, and packets queued"),
        Cause::BeforeSender => ("before_protect", "packets were lost before protect"),
        _ => ("loss", "packets were lost, and not repaired in time"),
    }
}

impl fmt::Display for Happening {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = self.duration().as_millis();
        match *self {
            Self::Incident(Incident { kind, cause, late_frames, broken_frames, .. }) => {
                write!(out, "{} of {millis} ms", self.kind())?;
                if kind == IncidentKind::Freeze {
                    write!(out, " (frames late: {late_frames}, broken: {broken_frames})")?;
                }
                write!(out, ": {}", describe(cause).1)
            }
            Self::Failover { is_over: true, .. } => {
                write!(
                    out,
                    "failover of {millis} ms: the first path was silent, and another carried the stream"
                )
            }
            Self::Failover { .. } => {
                write!(
                    out,
                    "failover for {millis} ms so far: the first path is silent, and another carries the stream"
                )
            }
            Self::Failback(_) => write!(out, "the first path is back, after {millis} ms"),
            Self::Bitrate(BitrateRange::UNLIMITED..) => write!(out, "the encoder is given its own rate back"),
            Self::Bitrate(rate) => write!(out, "the encoder is asked for {} kbit/s", rate / 1000),
            Self::KeyFrame => write!(out, "the encoder is asked for a key frame"),
            Self::PeerUp(words) | Self::PeerDown(words) => out.write_str(words),
        }
    }
}
