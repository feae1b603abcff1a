//! Finding an interface, and what both roles do alike on one.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use airmend_core::Datagram;
use airmend_core::flows::{FlowAddr, FlowPacket};
use airmend_linux::intercept::{Ends, UdpPacket, capabilities};
use airmend_linux::{Interface, Network};

use crate::advice::CAPABILITIES;
use crate::error::Error;

/// How often ended flows are looked for, while there are any flows.
pub(super) const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// What an agent does to the packets on its interface.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Watch,
    Divert,
}

/// Knows multicast and broadcast addresses. Asking the kernel for the latter is slow, so its answers are kept.
#[derive(Default)]
pub(super) struct GroupAddresses(RefCell<HashMap<IpAddr, bool>>);

impl GroupAddresses {
    /// Twice the flows that an agent can have.
    const MAX_KEPT: usize = 1024;

    pub fn contains(&self, address: IpAddr) -> bool {
        let mut known = self.0.borrow_mut();
        if known.len() >= Self::MAX_KEPT {
            known.clear();
        }
        *known.entry(address).or_insert_with(|| airmend_net::is_group(address))
    }

    /// Call it now and then, since the host's addresses may change.
    pub fn forget(&mut self) {
        self.0.get_mut().clear();
    }
}

pub(super) fn list_interfaces() -> Result<Vec<Interface>, Error> {
    Network::open()
        .and_then(|mut network| network.interfaces())
        .map_err(Error::context("cannot list the interfaces"))
}

pub(super) fn find_interface(name: &str) -> Result<Interface, Error> {
    list_interfaces()?
        .into_iter()
        .find(|interface| interface.name == name)
        .ok_or_else(|| Error::no_interface(name))
}

pub(super) fn check_capabilities(access: Access) -> Result<(), Error> {
    let (has_raw, has_admin) = capabilities();
    let lacks_admin = access == Access::Divert && !has_admin;
    let lack = match (has_raw, lacks_admin) {
        (true, false) => return Ok(()),
        (true, true) => "holding packets needs CAP_NET_ADMIN",
        (false, false) => "--iface needs CAP_NET_RAW",
        (false, true) => "--iface needs CAP_NET_RAW and CAP_NET_ADMIN",
    };
    Err(Error::Host(format!("{lack}; {CAPABILITIES}")))
}

/// The interface that has the addresses: the bridge, for one of its ports.
pub(super) fn routed_index(interface: &Interface) -> u32 {
    interface.bridge.unwrap_or(interface.index)
}

pub(super) fn to_flow_packet(packet: UdpPacket<'_>) -> FlowPacket<'_> {
    let addr = FlowAddr { source: packet.ends.source, destination: packet.ends.destination };
    FlowPacket::new(addr, Datagram { bytes: packet.payload, class: packet.class })
}

pub(super) fn to_ends(FlowAddr { source, destination }: FlowAddr) -> Ends {
    Ends { source, destination }
}

pub(super) fn to_udp_packet(addr: FlowAddr, ttl: u8, datagram: Datagram<'_>) -> UdpPacket<'_> {
    UdpPacket { ends: to_ends(addr), class: datagram.class, hops: ttl, payload: datagram.bytes }
}
