//! Runs airmend's real sender and receiver on a virtual clock, over links that lose packets.
//!
//! This crate is internal to airmend and has no stable interface.
#![forbid(unsafe_code)]

mod capacity;
mod cycle;
mod episodes;
mod event_queue;
mod frame_trace;
#[cfg(fuzzing)]
pub mod fuzz;

pub mod input;
mod ldpc;
mod link;
mod link_error;
mod loss;
mod medium;
mod playback;
pub mod probe;
mod rig;
mod score;
mod trial;
mod video;
mod video_bytes;
mod wlan;

pub use capacity::Capacity;
pub use cycle::Cycle;
pub use episodes::Episodes;
pub use frame_trace::{Frame, FrameTrace, Packaging, Packetizer, ScheduledPacket};
pub use input::record::LinkRecord;
pub use ldpc::LdpcBlocks;
pub use link::{Link, LinkSettings, LinkStats};
pub use link_error::LinkError;
pub use loss::{Bursts, Loss};
pub use medium::{End, Medium, Packet};
pub use playback::{Playback, Quality};
pub use rig::{Rig, Traffic};
pub use score::{GRACE, Player, Score, SendLog};
pub use trial::{Outcome, Trial, TrialError};
pub use video::Video;
pub use video_bytes::VideoBytes;
pub use wlan::{BEACON_INTERVAL, Background, Phy, Queueing, Wlan, WlanSettings, WlanStats};
