//! A safe interface to the parts of Linux that airmend needs.
#![allow(unsafe_code)]

mod poller;
mod sockopt;
mod udp;

pub use poller::{Event, Poller, Waker};
pub use udp::{Inbox, Multicast, Peer, PortStats, Received, Route, UdpPort, interface_index};
