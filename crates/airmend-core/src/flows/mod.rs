//! Many flows at once, as an agent on a network interface sees them.
//!
//! [`SenderFlows`] picks the flows to protect from those that leave, and [`ReceiverFlows`] takes up those that a
//! sending agent introduces. Each gives every packet to its flow's sender or receiver, keeps their timers, and forgets
//! the flows that have ended. The caller brings the packets and says which flows the user wants.
//!
//! A relay has one port, and tells its senders apart with [`CameraLanes`] or a [`Listener`]. One that serves
//! has an [`Audience`], each of whose viewers has a [`Caller`].

mod agent_route;
mod audience;
mod cameras;
mod choice;
mod early;
mod inbound;
mod listener;
mod protected;
mod receivers;
mod senders;
mod signature;
mod table;
#[cfg(test)]
mod tests;
mod timers;

pub use crate::link::caller::{CallState, Caller};
pub use agent_route::{AgentRoute, Ways};
pub use audience::{Audience, MAX_VIEWERS, Viewer};
pub use cameras::CameraLanes;
pub use choice::{Choice, FlowView, SenderHost, Unprotected};
pub use inbound::{InboundFlow, Standing};
pub use listener::{Delivery, Listener};
pub use protected::ProtectedFlow;
pub use receivers::{ReceiverFlows, ReceiverHost};
pub use senders::SenderFlows;
pub use signature::{may_be_video, may_start_video};
pub use table::{FlowAddr, FlowEvent, FlowPacket, MAX_FLOWS};
