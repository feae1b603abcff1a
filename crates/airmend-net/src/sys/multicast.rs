//! Joining and sending to multicast groups.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use libc::{IPPROTO_IP, IPPROTO_IPV6, c_int, sockaddr_storage};
use socket2::{SockAddr, Socket};

use super::sockopt;
use crate::datagram::Multicast;

/// `group_source_req` of RFC 3678. Without its last field it is `group_req`, and the kernel ignores the surplus.
#[derive(Clone, Copy)]
#[repr(C)]
struct Membership {
    interface: u32,
    group: sockaddr_storage,
    source: sockaddr_storage,
}

fn storage(address: IpAddr) -> sockaddr_storage {
    let mut storage = SockAddr::from(SocketAddr::new(address, 0)).as_storage();
    // SAFETY: `sockaddr_storage` is the type that `SockAddrStorage` wraps.
    *unsafe { storage.view_as() }
}

/// Joins a group, and takes only the groups that this socket has itself joined.
pub fn join(socket: &Socket, group: IpAddr, how: &Multicast) -> io::Result<()> {
    let (level, only_own) = if group.is_ipv4() {
        (IPPROTO_IP, libc::IP_MULTICAST_ALL)
    } else {
        (IPPROTO_IPV6, libc::IPV6_MULTICAST_ALL)
    };
    // The IPv6 form came with Linux 4.20.
    _ = sockopt::set::<c_int>(socket, level, only_own, 0);
    let request = Membership {
        interface: how.interface,
        group: storage(group),
        source: storage(how.source.unwrap_or(group)),
    };
    let name = if how.source.is_some() { libc::MCAST_JOIN_SOURCE_GROUP } else { libc::MCAST_JOIN_GROUP };
    sockopt::set(socket, level, name, request)
}

/// Sets the interface and the reach of what a socket sends to groups.
pub fn send_to_groups(socket: &Socket, ipv6: bool, how: &Multicast) -> io::Result<()> {
    send_to_groups_from(socket, ipv6, how, Ipv4Addr::UNSPECIFIED)
}

/// `from` is the source that IPv4 routes by, which decides whether members that chose their sources get a copy.
pub fn send_to_groups_from(socket: &Socket, ipv6: bool, how: &Multicast, from: Ipv4Addr) -> io::Result<()> {
    if ipv6 {
        socket.set_multicast_if_v6(how.interface)?;
        return socket.set_multicast_hops_v6(how.ttl.into());
    }
    let choice = libc::ip_mreqn {
        imr_multiaddr: libc::in_addr { s_addr: 0 },
        imr_address: libc::in_addr { s_addr: from.to_bits().to_be() },
        imr_ifindex: how.interface as c_int,
    };
    sockopt::set(socket, IPPROTO_IP, libc::IP_MULTICAST_IF, choice)?;
    socket.set_multicast_ttl_v4(how.ttl.into())
}
