//! A safe interface to the parts of Linux that airmend needs.
#![allow(unsafe_code)]

#[cfg(fuzzing)]
pub mod fuzz;
pub mod intercept;
mod netlink;
mod network;
mod poller;
pub mod radio;
mod sockopt;
mod udp;

pub use network::{Interface, Mac, Network};
pub use poller::{Event, Poller, Waker};
pub use udp::{Inbox, Multicast, Peer, PortStats, Received, Route, UdpPort, interface_index};
