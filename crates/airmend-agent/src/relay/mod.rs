//! Agents that take a stream on one UDP port and send it on from another. They run on any system.

mod burst;
mod further_path;
#[cfg(feature = "link")]
mod link;
mod protect;
mod protect_lane;
mod repair;
mod sdp;
mod sockets;

#[cfg(feature = "link")]
pub(crate) use link::LinkRelay;
pub(crate) use protect::ProtectRelay;
pub(crate) use repair::RepairRelay;
