//! Many flows at once, as an agent on a network interface sees them.
//!
//! [`SenderFlows`] picks the flows to protect from those that leave, and [`ReceiverFlows`] takes up those that a
//! sending agent introduces. Each gives every packet to its flow's sender or receiver, keeps their timers, and forgets
//! the flows that have ended. The caller brings the packets and says which flows the user wants.

mod protected;
mod receivers;
mod senders;
mod table;
#[cfg(test)]
mod tests;
mod timers;

pub use protected::ProtectedFlow;
pub use receivers::{ReceiverFlows, ReceiverHost, RepairedFlow};
pub use senders::{Choice, FlowView, SenderFlows, SenderHost, Unprotected};
pub use table::{FlowAddr, FlowEvent, FlowPacket, MAX_FLOWS};
pub use timers::{Timer, TimerQueue};
