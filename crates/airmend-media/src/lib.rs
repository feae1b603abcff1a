//! What a datagram is: its transport, its codec and the frame that it belongs to.
//!
//! This crate is internal to airmend and has no stable interface.
//!
//! A [`Classifier`] follows one stream and works all this out from the packets alone. It peeks at headers,
//! never reassembles a frame, and allocates nothing for a packet. What it cannot tell, it calls unknown.
//!
//! To drop frames, go by its [`Layout`] and [`Dependency`], and take them out with [`Codec::strip_picture`] or a
//! [`TsEditor`].
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod bits;
mod classifier;
mod codec;
mod content;
mod dependency;
mod fragment;
mod frame;
mod framer;
mod heuristics;
mod hints;
mod layout;
mod plain;
mod rtp;
mod rtp_stream;
mod rtps;
mod srt;
mod structure;
mod ts;

pub use classifier::Classifier;
pub use codec::{Codec, Remainder};

pub use content::{Content, Transport};
pub use dependency::{Dependency, Needs};
pub use fragment::IpFragment;
pub use frame::{FrameSummary, FrameType, Importance, Label};
pub use hints::{Declared, Hints};
pub use layout::{Layout, TsLayout};
pub use rtp::{Rtp, is_rtcp};
pub use rtps::{is_rtps, is_rtps_discovery};
pub use srt::is_srt_handshake;
pub use structure::Structure;
pub use ts::{TsEdit, TsEditor, is_ts_filler};
