//! What a datagram is: its transport, its codec and the frame that it belongs to.
//!
//! A [`Classifier`] follows one stream and works all this out from the packets alone. It peeks at headers,
//! never reassembles a frame, and allocates nothing for a packet. What it cannot tell, it calls unknown.
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod bits;
mod classifier;
mod codec;
mod content;
mod frame;
mod framer;
mod heuristics;
mod hints;
mod plain;
mod rtp;
mod rtp_stream;
mod srt;
mod structure;
mod ts;

pub use classifier::Classifier;
pub use codec::Codec;
pub use content::{Content, Transport};
pub use frame::{FrameSummary, FrameType, Importance, Label};
pub use hints::{Declared, Hints};
pub use rtp::{Rtp, is_rtcp};
pub use structure::Structure;
