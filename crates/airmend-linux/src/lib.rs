//! A safe interface to the parts of Linux that airmend needs beyond UDP sockets: interception, netlink and radios.
//!
//! This crate is internal to airmend and has no stable interface.
#![allow(unsafe_code)]

#[cfg(fuzzing)]
pub mod fuzz;
pub mod intercept;
mod netlink;
mod network;
mod offload;
pub mod radio;

pub use network::{Interface, Network};
pub use offload::{Offload, SuspendedOffloads};
