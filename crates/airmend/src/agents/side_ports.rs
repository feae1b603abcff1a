//! The sockets, one for each family, over which an interface's agent talks to its peers.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use airmend_core::Datagram;
use airmend_net::{Multicast, Peer, UdpPort};
use anyhow::Context;

use crate::status::PortCounts;

pub struct SidePorts {
    /// IPv4, then IPv6 if this host has it.
    pub ports: Vec<UdpPort>,
    how: Multicast,
}

impl SidePorts {
    /// `interface` is where groups and link-local addresses are.
    pub fn open(interface: u32, ttl: u8) -> anyhow::Result<Self> {
        let ipv4 = UdpPort::bind((Ipv4Addr::UNSPECIFIED, 0).into()).context("cannot open a socket")?;
        let ports = [ipv4].into_iter().chain(UdpPort::bind((Ipv6Addr::UNSPECIFIED, 0).into()).ok()).collect();
        let mut side = Self { ports, how: Multicast { interface, source: None, ttl } };
        side.aim(interface);
        Ok(side)
    }

    pub fn aim(&mut self, interface: u32) {
        self.how.interface = interface;
        // An interface without one of the families carries no groups of that family.
        self.ports.iter().for_each(|port| _ = port.send_to_groups(&self.how));
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.ports.iter().map(AsFd::as_fd)
    }

    pub fn queue(&mut self, packet: Datagram<'_>, to: impl Into<Peer>) {
        let mut to = to.into();
        if let SocketAddr::V6(address) = &mut to.address {
            address.set_scope_id(self.how.interface);
        }
        if let Some(port) = self.ports.get_mut(usize::from(to.address.is_ipv6())) {
            port.queue(packet.bytes, packet.class, to);
        }
    }

    pub fn may_have_sent(&self, source: SocketAddr) -> bool {
        self.ports
            .get(usize::from(source.is_ipv6()))
            .is_some_and(|port| port.address().port() == source.port())
    }

    pub fn flush(&mut self) {
        self.ports.iter_mut().for_each(UdpPort::flush);
    }

    pub fn counts(&self) -> PortCounts {
        PortCounts::of(&self.ports)
    }
}
