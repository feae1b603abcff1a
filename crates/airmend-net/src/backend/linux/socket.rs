//! A socket's options, and what the kernel knows of its route and queue.

use std::io;
use std::net::SocketAddr;

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, SOL_UDP};
use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
use socket2::{Domain, Socket, Type};

use crate::sys::sockopt;

/// What the kernel charges a socket for one full-size packet: a 2 KiB buffer and its `sk_buff`.
const PACKET_CHARGE: f64 = 2304.0;

/// Asks for the control messages that an inbox reads, then binds.
pub(crate) fn bind(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    sockopt::enable(socket, IPPROTO_IP, libc::IP_RECVTOS)?;
    sockopt::enable(socket, IPPROTO_IP, libc::IP_RECVERR)?;
    // Emulators lack it. Without it, overruns go uncounted.
    _ = sockopt::enable(socket, SOL_SOCKET, libc::SO_RXQ_OVFL);
    if address.is_ipv6() {
        sockopt::enable(socket, IPPROTO_IPV6, libc::IPV6_RECVTCLASS)?;
        sockopt::enable(socket, IPPROTO_IPV6, libc::IPV6_RECVERR)?;
    }
    if address.ip().is_unspecified() {
        match address {
            SocketAddr::V4(_) => sockopt::enable(socket, IPPROTO_IP, libc::IP_PKTINFO)?,
            SocketAddr::V6(_) => sockopt::enable(socket, IPPROTO_IPV6, libc::IPV6_RECVPKTINFO)?,
        }
    }
    // GRO came with Linux 5.0. Without it datagrams come one by one.
    _ = sockopt::enable(socket, SOL_UDP, libc::UDP_GRO);
    socket.bind(&address.into())
}

pub(crate) fn allow_any_source(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    match address {
        SocketAddr::V4(_) => sockopt::enable(socket, IPPROTO_IP, libc::IP_TRANSPARENT),
        SocketAddr::V6(_) => sockopt::enable(socket, IPPROTO_IPV6, libc::IPV6_TRANSPARENT),
    }
}

pub(crate) fn send_by(socket: &Socket, address: SocketAddr, interface: u32) -> io::Result<()> {
    match address {
        SocketAddr::V4(_) => sockopt::set(socket, IPPROTO_IP, libc::IP_UNICAST_IF, interface.to_be()),
        SocketAddr::V6(_) => sockopt::set(socket, IPPROTO_IPV6, libc::IPV6_UNICAST_IF, interface.to_be()),
    }
}

pub(crate) fn backlog(socket: &Socket) -> f64 {
    sockopt::unsent_bytes(socket).unwrap_or(0) as f64 / PACKET_CHARGE
}

/// The MTU of a socket that is connected to `peer`.
pub(crate) fn route_mtu(socket: &Socket, peer: SocketAddr) -> io::Result<Option<usize>> {
    let mtu = if peer.is_ipv6() { ipv6_mtu(socket) } else { ip_mtu(socket) };
    Ok(mtu.ok().map(|mtu| mtu as usize))
}

pub(crate) fn interface_index(name: &str) -> io::Result<u32> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    Ok(rustix::net::netdevice::name_to_index(socket, name)?)
}
