//! UDP sockets that move datagrams in batches and keep their traffic class.

pub(crate) mod control;
pub(crate) mod inbox;
pub(crate) mod multicast;
mod outbox;
mod route;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, SOL_UDP};
use socket2::{Domain, Socket, Type};

pub use self::inbox::{Inbox, Received};
pub use self::multicast::Multicast;
use self::outbox::Outbox;
pub use self::route::{Route, interface_index};
use crate::sockopt;

/// What the kernel charges a socket for one full-size packet, near enough.
const PACKET_CHARGE: f64 = 2304.0;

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

/// A bound UDP socket that never blocks.
#[derive(Debug)]
pub struct UdpPort {
    socket: Socket,
    address: SocketAddr,
    buffer: usize,
    outbox: Outbox,
    stats: PortStats,
}

impl UdpPort {
    /// The socket buffers that it asks for: a key frame of a 100 Mbit/s stream.
    pub const WANTED_BUFFER: usize = 4 << 20;

    /// Binds to an address. The unspecified IPv6 address takes IPv4 too, and a group's port can be shared.
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        let mut options = vec![
            (IPPROTO_IP, libc::IP_RECVTOS),
            (IPPROTO_IP, libc::IP_RECVERR),
            (SOL_SOCKET, libc::SO_RXQ_OVFL),
        ];
        if address.is_ipv6() {
            socket.set_only_v6(false)?;
            options.extend([(IPPROTO_IPV6, libc::IPV6_RECVTCLASS), (IPPROTO_IPV6, libc::IPV6_RECVERR)]);
        }
        if address.ip().is_unspecified() {
            options.push(if address.is_ipv6() {
                (IPPROTO_IPV6, libc::IPV6_RECVPKTINFO)
            } else {
                (IPPROTO_IP, libc::IP_PKTINFO)
            });
        }
        options.into_iter().try_for_each(|(level, name)| sockopt::enable(&socket, level, name))?;
        socket.set_reuse_address(address.ip().is_multicast())?;
        // Offloads came with Linux 4.18 and 5.0. Without them datagrams go one by one.
        _ = sockopt::enable(&socket, SOL_UDP, libc::UDP_GRO);
        let segments = sockopt::set::<libc::c_int>(&socket, SOL_UDP, libc::UDP_SEGMENT, 0).is_ok();
        let buffer = sockopt::grow_buffers(&socket, Self::WANTED_BUFFER)?;
        socket.bind(&address.into())?;
        let address = socket.local_addr()?.as_socket().unwrap_or(address);
        Ok(Self { socket, address, buffer, outbox: Outbox::new(segments), stats: PortStats::default() })
    }

    /// Binds to any free port, in the family of `peer`.
    pub fn towards(peer: SocketAddr) -> io::Result<Self> {
        let any = if peer.is_ipv6() { IpAddr::from([0u16; 8]) } else { IpAddr::from([0u8; 4]) };
        Self::bind(SocketAddr::new(any, 0))
    }

    /// Lets [`Peer::local`] be another host's address. It needs `CAP_NET_RAW`.
    pub fn allow_any_source(&self) -> io::Result<()> {
        match self.address {
            SocketAddr::V4(_) => sockopt::enable(&self.socket, IPPROTO_IP, libc::IP_TRANSPARENT),
            SocketAddr::V6(_) => sockopt::enable(&self.socket, IPPROTO_IPV6, libc::IPV6_TRANSPARENT),
        }
    }

    /// The address that it is bound to.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The receive buffer that the kernel granted, in bytes.
    pub fn buffer(&self) -> usize {
        self.buffer
    }

    /// Its faults so far.
    pub fn stats(&self) -> &PortStats {
        &self.stats
    }

    /// Fills `inbox` with what has arrived, and counts any errors that the network sent back.
    pub fn receive(&mut self, inbox: &mut Inbox) {
        if inbox.fill(self.socket.as_fd(), 0, &mut self.stats) == 0 {
            inbox.fill(self.socket.as_fd(), libc::MSG_ERRQUEUE, &mut self.stats);
            inbox.clear();
        }
    }

    /// Adds a datagram to the next [`flush`](Self::flush).
    pub fn queue(&mut self, bytes: &[u8], class: u8, to: Peer) {
        self.outbox.push(bytes, class, to);
        if self.outbox.is_full() {
            self.flush();
        }
    }

    /// Sends all that is queued. What cannot go is counted and dropped.
    pub fn flush(&mut self) {
        self.outbox.flush(self.socket.as_fd(), &mut self.stats);
    }

    /// Roughly how many of its packets wait in this host's queues.
    pub fn backlog(&self) -> f64 {
        sockopt::unsent_bytes(&self.socket).unwrap_or(0) as f64 / PACKET_CHARGE
    }
}

impl AsFd for UdpPort {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
