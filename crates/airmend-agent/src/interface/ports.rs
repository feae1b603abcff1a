//! The sockets, one for each family, over which an interface's agent talks to its peers.

use std::net::{Ipv4Addr, SocketAddr};

use airmend_core::Datagram;
use airmend_core::flows::FlowAddr;
use airmend_linux::Interface;
use airmend_linux::intercept::Injector;
use airmend_net::{Multicast, Peer, Source, UdpPort};
use tracing::warn;

use super::host::{routed_index, to_udp_packet};
use crate::advice;
use crate::error::Error;
use crate::status::PortCounts;

pub(super) struct AgentPorts {
    /// IPv4, then IPv6 if this host has it.
    pub ports: Vec<UdpPort>,
    multicast: Multicast,
    /// For packets from an address or a port that none of those has.
    raw: Injector,
    raw_errors: u64,
}

/// The time to live that Linux gives by default.
const USUAL_TTL: u8 = 64;

impl AgentPorts {
    /// `ttl` is for groups. It takes `port` if that is free, and otherwise any.
    pub fn open(interface: &Interface, ttl: u8, port: u16) -> Result<Self, Error> {
        let bind_ipv4 = |port| UdpPort::bind((Ipv4Addr::UNSPECIFIED, port).into());
        let ipv4 =
            bind_ipv4(port).or_else(|_| bind_ipv4(0)).map_err(Error::context("cannot open a socket"))?;
        // A tap or a queue is granted the same as any socket of this process.
        if let Some(warning) = advice::small_buffer(ipv4.buffer()) {
            warn!("{}: {warning}", interface.name);
        }
        let mut ports = vec![ipv4];
        ports.extend(UdpPort::bind_ipv6_only(port).or_else(|_| UdpPort::bind_ipv6_only(0)).ok());
        let raw = Injector::open().map_err(Error::context("cannot open a raw socket"))?;
        let mut opened =
            Self { ports, multicast: Multicast { ttl, ..Multicast::default() }, raw, raw_errors: 0 };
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

    /// Has all that they send take the interface, as its media does, and lets them send to its broadcast address.
    pub fn follow_media(&self, interface: &Interface) {
        for port in &self.ports {
            // A bridge need not have an address, and then only the routes lead anywhere.
            if interface.bridge.is_none() {
                _ = port.send_by(interface.index);
            }
            _ = port.allow_broadcast();
        }
    }

    /// Sends a datagram at once, from any address and port.
    pub fn send_from(&mut self, source: SocketAddr, datagram: Datagram<'_>, destination: SocketAddr) {
        let packet = to_udp_packet(FlowAddr { source, destination }, USUAL_TTL, datagram);
        if self.raw.send(&packet, self.multicast.interface).is_err() {
            self.raw_errors += 1;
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
        let counts = PortCounts::of(&self.ports);
        PortCounts { send_errors: counts.send_errors + self.raw_errors, ..counts }
    }
}
