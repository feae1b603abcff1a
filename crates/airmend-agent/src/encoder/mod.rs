//! Takes a sender's wishes for a bit rate and for key frames to the encoder.
//!
//! The core decides when and how much. Each flow has a [`Steering`], which keeps the standing order. RTCP to the
//! media's source leaves by the agent's own ports. Every other way can block, so it is one of the [`Hooks`].

mod hooks;
mod http;
mod meter;
mod order;
mod program;
mod rtcp;
mod steering;
mod worker;

pub(crate) use hooks::Hooks;
#[cfg(target_os = "linux")]
pub(crate) use order::Order;
pub(crate) use steering::Steering;
