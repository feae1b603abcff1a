//! Measures a real link with generated video and the real sender and receiver. It has no sockets and no clock.
//!
//! A [`Prober`] wraps each packet of its sender in a numbered header. The [`Answerer`] notes when each came, and when its
//! receiver delivered each media packet. Afterwards the prober fetches those times. A packet's first arrival shows what a
//! player would have had with no agents, so one run gives both results.

mod answerer;
mod findings;
mod packet;
mod prober;
mod queue;
mod trace;

pub use answerer::{Answerer, Visit};
pub use findings::{Findings, LinkFigures, Second};
pub use packet::MAX_PACKETS;
pub use prober::{ProbeError, Prober};
