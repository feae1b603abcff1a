//! The two ports of a relay, and the way back through them.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use airmend_core::Datagram;
use airmend_net::{Multicast, Peer, Received, Source, UdpPort};
use tracing::{debug, warn};

use crate::advice;
use crate::error::Error;
use crate::status::PortCounts;

/// The indices of the two ports among a relay's sources. Any others follow them.
pub(super) const INGRESS: usize = 0;
pub(super) const EGRESS: usize = 1;

pub(super) struct RelaySockets {
    /// Where the stream comes in.
    pub ingress: UdpPort,
    /// Where it goes out.
    pub egress: UdpPort,
    pub to: Peer,
    /// Replies that were passed back.
    returned: u64,
    /// Datagrams that were not for us to pass on.
    pub strays: u64,
}

impl RelaySockets {
    pub fn open(listen: SocketAddr, to: SocketAddr, multicast: &Multicast) -> Result<Self, Error> {
        let ingress = listen_on(listen, multicast)?;
        let egress = UdpPort::towards(to)
            .map_err(Error::context(format_args!("cannot open a socket towards {to}")))?;
        if to.ip().is_multicast() {
            egress
                .send_to_groups(multicast)
                .map_err(Error::context(format_args!("cannot send to the group {to}")))?;
        }
        debug!("sending to {to} from port {}", egress.address().port());
        Ok(Self { ingress, egress, to: to.into(), returned: 0, strays: 0 })
    }

    pub fn name(&self) -> String {
        format!("{} -> {}", self.ingress.address(), self.to.address)
    }

    /// The two ports, and then `others`.
    pub fn sources<'a>(&'a self, others: impl IntoIterator<Item = &'a UdpPort>) -> Vec<&'a dyn Source> {
        [&self.ingress, &self.egress].into_iter().chain(others).map(|port| port as _).collect()
    }

    /// Whether this is the host, or any member of the group, that we send to.
    pub fn is_downstream(&self, from: Peer) -> bool {
        let to = self.to.address.ip();
        from.address.ip() == to || to.is_multicast()
    }

    /// Passes a datagram on, towards the player.
    pub fn send_on(&mut self, datagram: Datagram<'_>) {
        self.egress.queue(datagram.bytes, datagram.class, self.to);
    }

    /// Passes a reply from downstream back to where the stream comes from.
    pub fn send_back(&mut self, reply: Received<'_>, upstream: Option<Peer>) {
        match upstream {
            Some(upstream) if self.is_downstream(reply.from) => {
                self.ingress.queue(reply.bytes, reply.class, upstream);
                self.returned += 1;
            }
            _ => self.strays += 1,
        }
    }

    pub fn flush(&mut self) {
        self.egress.flush();
        self.ingress.flush();
    }

    pub fn counts(&self) -> PortCounts {
        PortCounts {
            returned: self.returned,
            strays: self.strays,
            ..PortCounts::of([&self.ingress, &self.egress])
        }
    }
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
    let port = UdpPort::bind(address)
        .map_err(|error| Error::Host(format!("cannot listen on {address}: {}", explain_bind(&error))))?;
    if ip.is_multicast() {
        if multicast.source.is_some_and(|source| source.is_ipv4() != ip.is_ipv4()) {
            return Err(Error::Config(format!(
                "--multicast-source and the group {ip} must both be IPv4 or both IPv6"
            )));
        }
        port.join(ip, multicast).map_err(|error| {
            Error::Host(format!("cannot join {ip}: {error}; name the interface with --multicast-iface"))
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
