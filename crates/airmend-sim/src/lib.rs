//! Runs airmend's real sender and receiver on a virtual clock, over links that lose packets.
#![forbid(unsafe_code)]

mod agenda;
mod film;
mod footage;
#[cfg(fuzzing)]
pub mod fuzz;
pub mod input;
mod link;
mod loss;
mod medium;
mod rig;
mod score;
mod screening;
mod trial;
mod video;
mod wlan;

pub use film::{Film, Frame, Packaging, Shot};
pub use footage::Footage;
pub use link::{Link, LinkError, LinkSettings, LinkStats};
pub use loss::Loss;
pub use medium::{End, Medium, Packet};
pub use rig::{Rig, Traffic};
pub use score::{Player, Score, Script};
pub use screening::{Quality, Screening};
pub use trial::{Outcome, Trial, TrialError};
pub use video::Video;
pub use wlan::{Background, Capacity, Phy, Wlan, WlanSettings, WlanStats};
