//! A safe interface to the parts of Linux that airmend needs beyond UDP sockets: interception, netlink and radios.
#![allow(unsafe_code)]

mod compat;
#[cfg(fuzzing)]
pub mod fuzz;
pub mod intercept;
mod netlink;
mod network;
pub mod radio;

#[allow(deprecated)]
pub use compat::{
    Event, Inbox, Multicast, Peer, Poller, PortStats, Received, Route, UdpPort, Waker, interface_index,
};
pub use network::{Interface, Mac, Network};
