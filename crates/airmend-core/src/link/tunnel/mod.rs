//! The tunnel beneath a sender and its receiver, which makes several paths into one and encrypts.
//!
//! ```text
//!            ┌ TunnelSender ───────────────┐         ┌ TunnelReceiver ──────────────┐
//! datagram ─▶│ split ─▶ Scheduler ─▶ seal ─┼─ paths ─▶ open ─▶ Merger ─▶ Assembler ─┼─▶ datagram
//!            │           ▲ Subflow ◀───────┼─ acks ──┤ InboundPath                  │
//!            └─────────────────────────────┘         └──────────────────────────────┘
//! ```
//!
//! What lies above sees one path that keeps its order. The tunnel sends a packet again only where its path has failed it,
//! or where the receiver waits for it among another path's. Plain loss on one path is passed up at once, and repaired as
//! it would be with no tunnel.

mod inbound_path;
mod merger;
mod parts;
mod receiver;

mod scheduler;
mod sender;
mod status;
mod subflow;
mod window;

use core::time::Duration;

pub(crate) use merger::{Merger, Turn};
pub(crate) use parts::split;
pub(crate) use receiver::{TunnelReceiver, Wrapping};
pub(crate) use sender::TunnelSender;
pub use status::{PathState, PathStatus};

use crate::time::ms;

/// The longest that an acknowledgement waits for further packets. A frame's burst then needs only a few.
const ACK_DELAY: Duration = ms(5);
