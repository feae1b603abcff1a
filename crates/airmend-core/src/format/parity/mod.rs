//! Standard parity for RTP, for peers that run no agent: SMPTE 2022-1, and RFC 5109's uneven level protection.
//!
//! The encoder and the decoder are here, with the formats and their planning.

pub(crate) mod decoder;
pub(crate) mod encoder;
pub(crate) mod grid;
pub(crate) mod packet;
pub(crate) mod plan;
pub(crate) mod renumber;
