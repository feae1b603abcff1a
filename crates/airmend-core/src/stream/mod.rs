//! Numbered streams of media packets: what a sender keeps of them, and how a receiver puts them in order.

pub(crate) mod inbound;
pub(crate) mod outbound;
pub(crate) mod probation;
pub(crate) mod sequence;

/// The RTP payload type of MPEG-TS (RFC 3551, section 6).
pub(crate) const MPEG_TS: u8 = 33;
