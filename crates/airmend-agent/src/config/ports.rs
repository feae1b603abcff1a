//! Which ports a relayed stream uses, and the ways in which they could form a loop.

use std::net::{SocketAddr, UdpSocket};

use airmend_core::{Format, PathKind};

use crate::error::Error;

/// Where agent packets go when they cannot share the media's port. It is clear of the usual RTP and RTCP pairs.
pub(crate) const DEFAULT_REPAIR_PORT: u16 = 7460;

/// The ports at the receiving end of a stream, besides the media's.
pub(crate) struct PortPlan {
    pub path: PathKind,
    /// Where agent packets go, if not with the media.
    pub repair: Option<SocketAddr>,
    /// Where standard parity goes, or RIST's RTCP.
    parity: Vec<SocketAddr>,
}

impl PortPlan {
    /// The plan for a stream that arrives at `media`.
    pub fn new(media: SocketAddr, format: Format, repair_port: Option<u16>) -> Result<Self, Error> {
        if format == Format::Rist && !media.port().is_multiple_of(2) {
            return Err(Error::Config(format!(
                "--format rist needs an even port, with the next one free for RTCP, and {} is odd",
                media.port()
            )));
        }
        let Some(parity) = format.parity_addresses(media).collect() else {
            return Err(Error::Config(format!(
                "--format {} needs a fixed port with room above it, not {}",
                format.name(),
                media.port()
            )));
        };
        let is_group = airmend_net::is_group(media.ip());
        let repair_port = repair_port.or(is_group.then_some(DEFAULT_REPAIR_PORT));
        let Some(port) = repair_port.filter(|_| format == Format::Native) else {
            return Ok(Self { path: PathKind::Shared, repair: None, parity });
        };
        if port == media.port() {
            return Err(Error::Config(format!(
                "the repair port must differ from the stream's, {port}; set --repair-port"
            )));
        }
        let mut repair = media;
        repair.set_port(port);
        Ok(Self {
            path: if is_group { PathKind::Group } else { PathKind::Beside },
            repair: Some(repair),
            parity,
        })
    }

    pub fn extra(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        self.parity.clone().into_iter().chain(self.repair)
    }
}

pub(super) fn check_destination(
    flag: &str,
    listen: impl IntoIterator<Item = SocketAddr>,
    to: SocketAddr,
) -> Result<(), Error> {
    if to.ip().is_unspecified() || to.port() == 0 {
        return Err(Error::Config(format!(
            "{flag} {to} is nowhere; give the next hop's own address and port"
        )));
    }
    if listen.into_iter().any(|listen| leads_to(to, listen)) {
        return Err(Error::Config(format!(
            "{flag} {to} is the port that we listen on, which would loop; use two ports"
        )));
    }
    Ok(())
}

/// The error for a relay that would feed on its own output through one of the extra ports.
pub(super) fn would_loop(to: SocketAddr, extra: SocketAddr) -> Error {
    let port = extra.port();
    Error::Config(format!(
        "--to {to} would loop, as port {port} also carries repair; choose ports further apart"
    ))
}

/// Whether what is sent to `to` comes in at a port of ours that is bound to `listen`.
pub(super) fn leads_to(to: SocketAddr, listen: SocketAddr) -> bool {
    let ip = to.ip();
    let covers = listen.ip().is_unspecified() && (listen.is_ipv6() || ip.is_ipv4()) && !ip.is_multicast();
    let is_own_address = || UdpSocket::bind((ip, 0)).is_ok();
    to.port() == listen.port() && (ip == listen.ip() || covers && is_own_address())
}
