//! The limits on settings that both roles have.

use core::time::Duration;

use super::format::{Feedback, Format};
use crate::wire::LATENCY_RANGE;

/// The datagram that every IPv4 host must accept (RFC 791).
pub(crate) const MIN_MTU: usize = 576;

/// A setting that is out of its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{setting} must be {allowed}")]
#[non_exhaustive]
pub struct ConfigError {
    /// The setting, spelt as its flag is, without the dashes in front.
    pub setting: &'static str,
    /// What it may be.
    pub allowed: &'static str,
}

pub(super) fn require(setting: &'static str, allowed: &'static str, holds: bool) -> Result<(), ConfigError> {
    if holds { Ok(()) } else { Err(ConfigError { setting, allowed }) }
}

pub(super) fn check_times(latency: Duration, max_wait: Option<Duration>) -> Result<(), ConfigError> {
    require("latency", "from 1ms to 5s", LATENCY_RANGE.contains(&latency))?;
    let allowed = latency..=*LATENCY_RANGE.end();
    require("max-wait", "from --latency to 5s", max_wait.is_none_or(|wait| allowed.contains(&wait)))
}

/// RTP's dynamic payload types (RFC 3551, section 3).
pub(super) fn check_parity_type(payload_type: Option<u8>) -> Result<(), ConfigError> {
    require("parity-type", "from 96 to 127", payload_type.is_none_or(|number| (96..128).contains(&number)))
}

pub(super) fn check_format(format: Format, needs_native: bool) -> Result<(), ConfigError> {
    let allowed = "native for a key, for further paths, for a range of ports, for pacing or shedding, and for marking media";
    require("format", allowed, format == Format::Native || !needs_native)
}

/// RTCP is not authenticated, and says nothing of paths.
pub(super) fn check_feedback(
    feedback: Feedback,
    format: Format,
    needs_native: bool,
) -> Result<(), ConfigError> {
    let allowed = "native for a key, for further paths, for a range of ports, and for standard parity";
    require("feedback", allowed, feedback == Feedback::Native || !(needs_native || format.has_parity()))
}

pub(super) fn check_encryption(encrypts: bool, has_key: bool) -> Result<(), ConfigError> {
    require("encrypt", "given with --key-file", has_key || !encrypts)
}

pub(super) fn check_mtu(mtu: usize) -> Result<(), ConfigError> {
    require("mtu", "from 576 to 65535 bytes", (MIN_MTU..=65535).contains(&mtu))
}
