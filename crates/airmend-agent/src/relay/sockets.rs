//! A relay's ports, and the way back through them.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

use airmend_core::Datagram;
use airmend_core::flows::MAX_FLOWS;
use airmend_net::{Multicast, Peer, UdpPort, is_group};
use tracing::{debug, warn};

use crate::advice;
use crate::error::Error;

/// Dynamic ports (RFC 6335) above those that Linux hands out, so that no other socket gets ours by chance.
const STEADY_PORTS: RangeInclusive<u16> = 61_000..=65_535;

/// The port by which a flow leaves a relay.
pub(super) struct Outlet {
    pub port: UdpPort,
    pub to: Peer,
    is_group: bool,
}

impl Outlet {
    pub fn open(to: SocketAddr, multicast: &Multicast) -> Result<Self, Error> {
        Self::from_port(UdpPort::towards(to), to, multicast)
    }

    /// An outlet with the port that a relay between these addresses had before its restart, if that is free. The far
    /// agent then keeps the flow's order, and the player its source port.
    pub fn open_as_before(listen_port: u16, to: SocketAddr, multicast: &Multicast) -> Result<Self, Error> {
        let any =
            if to.is_ipv6() { IpAddr::from(Ipv6Addr::UNSPECIFIED) } else { Ipv4Addr::UNSPECIFIED.into() };
        let start = BuildHasherDefault::<DefaultHasher>::default().hash_one((listen_port, to));
        let mut candidates =
            STEADY_PORTS.cycle().skip(start as usize % STEADY_PORTS.len()).take(2 * MAX_FLOWS);
        let steady = candidates.find_map(|port| UdpPort::bind(SocketAddr::new(any, port)).ok());
        Self::from_port(steady.map_or_else(|| UdpPort::towards(to), Ok), to, multicast)
    }

    fn from_port(port: io::Result<UdpPort>, to: SocketAddr, multicast: &Multicast) -> Result<Self, Error> {
        let port = port.and_then(|port| port.allow_broadcast().map(|()| port));
        let port = port.map_err(Error::context(format_args!("cannot open a socket towards {to}")))?;
        if to.ip().is_multicast() {
            port.send_to_groups(multicast)
                .map_err(Error::context(format_args!("cannot send to the group {to}")))?;
        }
        debug!("sending to {to} from port {}", port.address().port());
        Ok(Self { port, to: to.into(), is_group: is_group(to.ip()) })
    }

    /// Whether this is the host, or any member of the group, that we send to.
    pub fn is_downstream(&self, from: Peer) -> bool {
        from.address.ip() == self.to.address.ip() || self.is_group
    }

    /// Passes a datagram on, towards the player.
    pub fn send_on(&mut self, datagram: Datagram<'_>) {
        self.port.queue(datagram.bytes, datagram.class, self.to);
    }
}

/// A socket of both families sees an IPv4 peer in its mapped form.
pub(super) fn canonical(peer: SocketAddr) -> SocketAddr {
    SocketAddr::new(peer.ip().to_canonical(), peer.port())
}

/// The name of a relay's further flow, which has the same two addresses as its first.
pub(super) fn lane_name(first: &str, index: usize) -> String {
    format!("{first} (sender {})", index + 1)
}

/// Opens a port to listen on, and joins its group if it is one.
pub(super) fn listen_on(mut address: SocketAddr, multicast: &Multicast) -> Result<UdpPort, Error> {
    let ip = address.ip();
    if let SocketAddr::V6(v6) = &mut address
        && ip.is_multicast()
        && v6.scope_id() == 0
    {
        v6.set_scope_id(multicast.interface);
    }
    let port = UdpPort::bind(address).map_err(|error| {
        let cause = format!("cannot listen on {address}: {}", explain_bind(&error));
        if error.kind() == ErrorKind::AddrNotAvailable { Error::NotReady(cause) } else { Error::Host(cause) }
    })?;
    if ip.is_multicast() {
        if multicast.source.is_some_and(|source| source.is_ipv4() != ip.is_ipv4()) {
            return Err(Error::Config(format!(
                "--multicast-source and the group {ip} must both be IPv4 or both IPv6"
            )));
        }
        port.join(ip, multicast).map_err(|error| {
            Error::NotReady(format!("cannot join {ip}: {error}; name the interface with --multicast-iface"))
        })?;
    }
    debug!("listening on {}, with a buffer of {} kB", port.address(), port.buffer() / 1024);
    if let Some(warning) = advice::small_buffer(port.buffer()) {
        warn!("{address}: {warning}");
    }
    Ok(port)
}

fn explain_bind(error: &io::Error) -> String {
    let cure = match error.kind() {
        ErrorKind::AddrInUse => "another program has that port; stop it or choose another port",
        ErrorKind::AddrNotAvailable => "this host has no such address; use one of its own, or :PORT for all",
        ErrorKind::PermissionDenied => "ports below 1024 need privileges; choose a higher one",
        ErrorKind::InvalidInput => "a link-local address needs an interface; add %IF or --multicast-iface",
        _ => return error.to_string(),
    };
    cure.into()
}
