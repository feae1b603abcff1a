//! The sockets, one for each family, over which an interface's agent talks to its peers.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use airmend_core::Datagram;
use airmend_linux::Interface;
use airmend_net::{Multicast, Peer, Source, UdpPort};
use tracing::warn;

use super::host::routed_index;
use crate::advice;
use crate::error::Error;
use crate::status::PortCounts;

pub(super) struct AgentPorts {
    /// IPv4, then IPv6 if this host has it.
    pub ports: Vec<UdpPort>,
    multicast: Multicast,
}

impl AgentPorts {
    pub fn open(interface: &Interface, ttl: u8) -> Result<Self, Error> {
        let ipv4 = UdpPort::bind((Ipv4Addr::UNSPECIFIED, 0).into())
            .map_err(Error::context("cannot open a socket"))?;
        // A tap or a queue is granted the same as any socket of this process.
        if let Some(warning) = advice::small_buffer(ipv4.buffer()) {
            warn!("{}: {warning}", interface.name);
        }
        let mut ports = vec![ipv4];
        ports.extend(UdpPort::bind((Ipv6Addr::UNSPECIFIED, 0).into()).ok());
        let mut opened = Self { ports, multicast: Multicast { ttl, ..Multicast::default() } };
        opened.set_interface(interface);
        Ok(opened)
    }

    /// Says where groups and link-local addresses are.
    pub fn set_interface(&mut self, interface: &Interface) {
        self.multicast.interface = routed_index(interface);
        for port in &self.ports {
            // An interface without one of the families carries no groups of that family.
            _ = port.send_to_groups(&self.multicast);
        }
    }

    pub fn sources(&self) -> Vec<&dyn Source> {
        self.ports.iter().map(|port| port as _).collect()
    }

    pub fn queue(&mut self, datagram: Datagram<'_>, to: impl Into<Peer>) {
        let mut to = to.into();
        if let SocketAddr::V6(address) = &mut to.address {
            address.set_scope_id(self.multicast.interface);
        }
        if let Some(port) = self.ports.get_mut(usize::from(to.address.is_ipv6())) {
            port.queue(datagram.bytes, datagram.class, to);
        }
    }

    pub fn flush(&mut self) {
        for port in &mut self.ports {
            port.flush();
        }
    }

    pub fn counts(&self) -> PortCounts {
        PortCounts::of(&self.ports)
    }
}
