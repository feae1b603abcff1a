//! The settings of a receiver.

use core::net::SocketAddr;
use core::time::Duration;

use super::format::{Feedback, Format};
use super::limits::{self, ConfigError};
use super::sender::{PathKind, SenderConfig};
use crate::wire::Key;

/// The settings of a [`Receiver`](crate::Receiver). Start from the default.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ReceiverConfig {
    /// The deadline, and the longest that anything but video is held behind a gap. Of two that were set, the shorter holds.
    pub latency: Duration,
    /// Whether `latency` holds against a longer one at the other end even if it is the default. Any other value does.
    pub is_latency_given: bool,

    /// The longest that video is held behind a gap that later frames need and that can still be filled. Without it that is
    /// 1 s, or `latency` if that is not the default. With it, a stream that cannot be recognised counts as video.
    pub max_wait: Option<Duration>,
    /// How the sender writes repair.
    pub format: Format,
    /// How it tells of loss.
    pub feedback: Feedback,
    /// The RTP payload type of standard parity, if not the usual one.
    pub parity_type: Option<u8>,
    /// Authenticates agent packets.
    pub key: Option<Key>,
    /// Whether it takes only what is encrypted, and encrypts its own packets. It needs a key.
    pub encrypt: bool,
    /// The largest IP packet that the way back carries whole.
    pub mtu: usize,
    /// Whether the path is IPv6, whose header is longer.
    pub ipv6: bool,
    /// How agent packets travel.
    pub path: PathKind,
    /// The flow's source and destination, where several flows share a repair port. Feedback then names it.
    pub flow: Option<(SocketAddr, SocketAddr)>,
    /// Whether a stream's first packets wait until the sender has said where it starts, so that even the very first can
    /// be recovered. That takes a round trip once for each stream, and 50 ms at most.
    pub waits_for_start: bool,
}

impl Default for ReceiverConfig {
    fn default() -> Self {
        Self::from(&SenderConfig::default())
    }
}

/// The settings that match a sender's.
impl From<&SenderConfig> for ReceiverConfig {
    fn from(sender: &SenderConfig) -> Self {
        Self {
            latency: sender.latency,
            is_latency_given: sender.is_latency_given,
            max_wait: sender.max_wait,
            format: sender.format,
            feedback: sender.feedback,
            parity_type: sender.parity_type,
            key: sender.key.clone(),
            encrypt: sender.encrypt,
            mtu: sender.mtu,
            ipv6: sender.ipv6,
            path: sender.path,
            flow: sender.flow,

            waits_for_start: false,
        }
    }
}

impl ReceiverConfig {
    /// Checks every setting against its limits.
    pub fn check(&self) -> Result<(), ConfigError> {
        limits::check_times(self.latency, self.max_wait)?;
        limits::check_parity_type(self.parity_type)?;
        limits::check_format(self.format, self.key.is_some())?;
        limits::check_feedback(self.feedback, self.format, self.key.is_some())?;
        limits::check_encryption(self.encrypt, self.key.is_some())?;
        limits::check_mtu(self.mtu)
    }
}
