//! The ways to write repair and feedback: airmend's own, RTCP with RIST, and standard parity.

pub(crate) mod decoder;
pub(crate) mod encoder;
pub(crate) mod native;
pub(crate) mod parity;
pub(crate) mod rtcp;
mod rtp;
mod selector;
