//! Sends datagrams from addresses that are not our own.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use airmend_net::sys::{multicast, sockopt};
use airmend_net::{Multicast, UdpPort};
use socket2::{Domain, Protocol, Socket, Type};

use super::groups::Groups;
use super::packet::UdpPacket;

/// Raw sockets for both families. They need `CAP_NET_RAW`.
#[derive(Debug)]
pub struct Injector {
    ipv4: Socket,
    ipv6: Option<Socket>,
    packet: Vec<u8>,
    groups: Groups,
}

impl Injector {
    /// Opens sockets whose packets are treated as any program's.
    pub fn open() -> io::Result<Self> {
        let open = |domain| {
            let socket =
                Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(libc::IPPROTO_RAW)))?;
            sockopt::grow_buffers(&socket, UdpPort::WANTED_BUFFER)?;
            io::Result::Ok(socket)
        };
        Ok(Self {
            ipv4: open(Domain::IPV4)?,
            ipv6: open(Domain::IPV6).ok(),
            packet: Vec::new(),
            groups: Groups::default(),
        })
    }

    /// Sends a packet by its route. One for a group, or a link-local address, goes out of `interface`.
    ///
    /// A group's packet with no hops left reaches only this host's members, and any other reaches none of those.
    pub fn send(&mut self, packet: &UdpPacket<'_>, interface: u32) -> io::Result<()> {
        let mut to = SocketAddr::new(packet.ends.destination.ip(), 0);
        let socket =
            if to.is_ipv4() { &self.ipv4 } else { self.ipv6.as_ref().ok_or(io::ErrorKind::Unsupported)? };
        if let SocketAddr::V6(to) = &mut to {
            to.set_scope_id(interface);
        }
        if to.ip().is_multicast() {
            // The kernel keeps such a packet at home only if it has a member. Otherwise it would go back on the air.
            if packet.hops == 0 && !self.groups.is_joined(interface, to.ip()) {
                return Ok(());
            }
            let from =
                if let IpAddr::V4(from) = packet.ends.source.ip() { from } else { Ipv4Addr::UNSPECIFIED };
            multicast::send_to_groups_from(
                socket,
                to.is_ipv6(),
                &Multicast { interface, source: None, ttl: packet.hops },
                from,
            )?;
            if to.is_ipv4() {
                socket.set_multicast_loop_v4(packet.hops == 0)
            } else {
                socket.set_multicast_loop_v6(packet.hops == 0)
            }?;
        }
        packet.write(&mut self.packet).ok_or(io::ErrorKind::InvalidInput)?;
        socket.send_to(&self.packet, &to.into()).map(drop)
    }
}
