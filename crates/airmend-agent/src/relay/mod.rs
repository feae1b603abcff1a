//! Agents that take a stream on one UDP port and send it on from another. They run on any system.

mod further_path;
mod inlet;
#[cfg(feature = "link")]
mod link;
mod link_ports;
mod players;
mod protect;
mod protect_lane;
mod repair;
mod sdp;
mod serving;
mod sockets;

#[cfg(feature = "link")]
pub(crate) use link::LinkRelay;
pub(crate) use protect::ProtectRelay;
pub(crate) use repair::RepairRelay;
