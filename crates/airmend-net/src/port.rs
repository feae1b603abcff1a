//! UDP sockets that move datagrams in batches and keep their traffic class.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use socket2::{Domain, SockRef, Socket, Type};

use crate::backend::{self, Outbox};
use crate::datagram::{Multicast, Peer, PortStats, Received};
use crate::route::is_group;

/// Holds one batch of datagrams. One inbox can serve any number of ports.
#[derive(Debug, Default)]
pub struct Inbox(pub(crate) backend::Inbox);

impl Inbox {
    /// The datagrams of the latest batch, in order.
    pub fn iter(&self) -> impl Iterator<Item = Received<'_>> {
        self.0.iter()
    }
}

/// A bound UDP socket that never blocks.
#[derive(Debug)]
pub struct UdpPort {
    socket: UdpSocket,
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
        Self::open(address, false)
    }

    /// Binds to a port on all IPv6 addresses, and leaves that port free for IPv4.
    pub fn bind_ipv6_only(port: u16) -> io::Result<Self> {
        Self::open((Ipv6Addr::UNSPECIFIED, port).into(), true)
    }

    fn open(mut address: SocketAddr, is_ipv6_only: bool) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_nonblocking(true)?;
        if address.is_ipv6() {
            socket.set_only_v6(is_ipv6_only)?;
        }
        socket.set_reuse_address(is_group(address.ip()))?;
        let buffer = backend::grow_buffers(&socket, Self::WANTED_BUFFER)?;
        backend::bind(&socket, address)?;
        let socket = UdpSocket::from(socket);
        address.set_port(socket.local_addr()?.port());
        Ok(Self { outbox: Outbox::new(&socket), socket, address, buffer, stats: PortStats::default() })
    }

    /// Binds to any free port, in the family of `peer`.
    pub fn towards(peer: SocketAddr) -> io::Result<Self> {
        let any =
            if peer.is_ipv6() { IpAddr::from(Ipv6Addr::UNSPECIFIED) } else { Ipv4Addr::UNSPECIFIED.into() };
        Self::bind(SocketAddr::new(any, 0))
    }

    /// Joins a group.
    pub fn join(&self, group: IpAddr, how: &Multicast) -> io::Result<()> {
        backend::join(&SockRef::from(&self.socket), group, how)
    }

    /// Sets the interface and the reach of what it sends to groups.
    pub fn send_to_groups(&self, how: &Multicast) -> io::Result<()> {
        backend::send_to_groups(&SockRef::from(&self.socket), self.address.is_ipv6(), how)
    }

    /// Lets it send to broadcast addresses.
    pub fn allow_broadcast(&self) -> io::Result<()> {
        self.socket.set_broadcast(true)
    }

    /// Has what it sends to single hosts leave by this interface, whatever the routes prefer. It needs Linux.
    pub fn send_by(&self, interface: u32) -> io::Result<()> {
        backend::send_by(&SockRef::from(&self.socket), self.address, interface)
    }

    /// Lets [`Peer::local`] be another host's address. It needs Linux and `CAP_NET_RAW`.
    pub fn allow_any_source(&self) -> io::Result<()> {
        backend::allow_any_source(&SockRef::from(&self.socket), self.address)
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
        inbox.0.fill(&self.socket, &mut self.stats);
    }

    /// Sends a datagram, no later than the next [`flush`](Self::flush).
    pub fn queue(&mut self, bytes: &[u8], class: u8, to: Peer) {
        self.outbox.push(&self.socket, bytes, class, to, &mut self.stats);
    }

    /// Sends all that is queued. What cannot go is counted and dropped.
    pub fn flush(&mut self) {
        self.outbox.flush(&self.socket, &mut self.stats);
    }

    /// Roughly how many of its packets wait in this host's queues.
    pub fn backlog(&self) -> f64 {
        backend::backlog(&SockRef::from(&self.socket))
    }
}

#[cfg(unix)]
impl std::os::fd::AsFd for UdpPort {
    fn as_fd(&self) -> std::os::fd::BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

#[cfg(windows)]
impl std::os::windows::io::AsSocket for UdpPort {
    fn as_socket(&self) -> std::os::windows::io::BorrowedSocket<'_> {
        self.socket.as_socket()
    }
}
