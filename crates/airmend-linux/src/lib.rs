//! A safe interface to the parts of Linux that airmend needs beyond UDP sockets: interception, netlink and radios.
#![allow(unsafe_code)]

#[cfg(fuzzing)]
pub mod fuzz;
pub mod intercept;
mod netlink;
mod network;
pub mod radio;

pub use network::{Interface, Mac, Network};
