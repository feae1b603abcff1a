//! The values that go in and out of a port.

use std::net::{IpAddr, SocketAddr};

/// A datagram in an [`Inbox`](crate::Inbox).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Received<'a> {
    /// The payload.
    pub bytes: &'a [u8],
    /// The type-of-service byte or traffic class.
    pub class: u8,
    /// Its sender.
    pub from: Peer,
}

/// Where a datagram came from or goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    /// The far end.
    pub address: SocketAddr,
    /// Our own end, on a socket bound to all addresses. A reply must come from the address that was written to.
    pub local: Option<IpAddr>,
}

impl From<SocketAddr> for Peer {
    fn from(address: SocketAddr) -> Self {
        Self { address, local: None }
    }
}

/// What has gone wrong on a port. None of it closes the port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortStats {
    /// Datagrams that the kernel dropped because we did not read them in time.
    pub overruns: u64,
    /// Datagrams that found the send buffer or the local queue full.
    pub queue_drops: u64,
    /// Datagrams that the network refused, as when nothing listens at the far end.
    pub refused: u64,
    /// Datagrams that could not be sent for another reason.
    pub send_errors: u64,
    /// The latest such reason, as an `errno`.
    pub last_error: Option<i32>,
    /// The MTU that a router on the way has last named.
    pub path_mtu: Option<usize>,
}

/// How to take part in groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Multicast {
    /// The index of the interface, or zero to follow the routes.
    pub interface: u32,
    /// The one sender to listen to, for a source-specific group.
    pub source: Option<IpAddr>,
    /// How many routers a packet may cross, plus one.
    pub ttl: u8,
}
