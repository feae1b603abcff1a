//! Joining and sending to multicast groups.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use libc::{IPPROTO_IP, IPPROTO_IPV6, c_int, sockaddr_storage};
use socket2::SockAddr;

use super::UdpPort;
use crate::sockopt;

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

impl UdpPort {
    /// Joins a group, and takes only the groups that this port has itself joined.
    pub fn join(&self, group: IpAddr, how: &Multicast) -> io::Result<()> {
        let (level, only_own) = if group.is_ipv4() {
            (IPPROTO_IP, libc::IP_MULTICAST_ALL)
        } else {
            (IPPROTO_IPV6, libc::IPV6_MULTICAST_ALL)
        };
        // The IPv6 form came with Linux 4.20.
        _ = sockopt::set::<c_int>(&self.socket, level, only_own, 0);
        let request = Membership {
            interface: how.interface,
            group: storage(group),
            source: storage(how.source.unwrap_or(group)),
        };
        let name = if how.source.is_some() { libc::MCAST_JOIN_SOURCE_GROUP } else { libc::MCAST_JOIN_GROUP };
        sockopt::set(&self.socket, level, name, request)
    }

    /// Sets the interface and the reach of what it sends to groups.
    pub fn send_to_groups(&self, how: &Multicast) -> io::Result<()> {
        aim(&self.socket, self.address.is_ipv6(), how, Ipv4Addr::UNSPECIFIED)
    }
}

/// `from` is the source that IPv4 routes by, which decides whether members that chose their sources get a copy.
pub(crate) fn aim(socket: &socket2::Socket, ipv6: bool, how: &Multicast, from: Ipv4Addr) -> io::Result<()> {
    if ipv6 {
        socket.set_multicast_if_v6(how.interface)?;
        return socket.set_multicast_hops_v6(how.ttl.into());
    }
    let [any, from] = [0, from.to_bits().to_be()].map(|s_addr| libc::in_addr { s_addr });
    let choice =
        libc::ip_mreqn { imr_multiaddr: any, imr_address: from, imr_ifindex: how.interface as c_int };
    sockopt::set(socket, IPPROTO_IP, libc::IP_MULTICAST_IF, choice)?;
    socket.set_multicast_ttl_v4(how.ttl.into())
}
