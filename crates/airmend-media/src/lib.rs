//! What a datagram is: its transport, its codec and the frame that it belongs to.
#![no_std]
#![forbid(unsafe_code)]

mod frame;
mod rtp;

pub use frame::{FrameType, Importance};
pub use rtp::Rtp;
