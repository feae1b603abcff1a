//! What the settings of the roles have in common, and those of a link.

use std::net::SocketAddr;

use airmend_core::PathRole;

use super::address::Address;
use super::ends::{Input, Output};
use super::rule::FlowRule;
use crate::error::Error;

/// How an agent gets at the media.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Attachment {
    /// The stream is sent to the agent, which sends it on.
    Relay {
        /// Where it comes in.
        input: Input,
        /// Where it goes.
        outputs: Vec<Output>,
    },
    /// The agent works on the flows that cross an interface, and no address changes. It needs Linux, and privileges.
    Interface {
        /// The interface's name.
        name: String,
        /// Which flows to take up. The first rule that matches holds, and a flow that none matches is left alone.
        rules: Vec<FlowRule>,
    },
}

impl Attachment {
    /// A relay from one address to another.
    pub fn relay(listen: SocketAddr, to: SocketAddr) -> Self {
        Self::Relay { input: Input::Listen(listen.into()), outputs: vec![Output::To(to.into())] }
    }

    /// The first port on which a relay listens for its stream, and each first port that it sends to.
    pub fn addresses(&self) -> (Option<SocketAddr>, Vec<SocketAddr>) {
        let Self::Relay { input, outputs } = self else { return (None, Vec::new()) };
        let listen = if let Input::Listen(listen) = input { Some(listen.first) } else { None };
        (listen, outputs.iter().filter_map(|output| Some(output.to()?.first)).collect())
    }
}

/// A further way to the relay at the other end.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct FurtherPath {
    /// That agent's address and port, as they are reached this way.
    pub to: SocketAddr,
    /// The interface to leave by, whatever the routes prefer. It may come and go.
    pub interface: Option<String>,
    /// What it is used for.
    pub role: PathRole,
    /// Set if its host cannot be found. It is then down, and `to` means nothing.
    pub(crate) unknown_host: Option<Address>,
}

impl FurtherPath {
    /// A backup that leaves by its route.
    pub fn new(to: SocketAddr) -> Self {
        Self { to, interface: None, role: PathRole::default(), unknown_host: None }
    }

    pub(crate) fn is_found(&self) -> bool {
        self.unknown_host.is_none()
    }
}

pub(super) fn require(holds: bool, otherwise: impl Into<String>) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Config(otherwise.into())) }
}

pub(super) fn require_relay(flag: &str, is_given: bool) -> Result<(), Error> {
    require(!is_given, format!("{flag} is for relays; use --listen and --to in place of --iface"))
}

/// The settings of a simulated bad link between two real ports.
#[cfg(feature = "link")]
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LinkConfig {
    /// Where packets come in.
    pub listen: SocketAddr,
    /// Where they go.
    pub to: SocketAddr,
    /// What happens to them on the way.
    pub link: airmend_sim::LinkSettings,
}

#[cfg(feature = "link")]
impl LinkConfig {
    /// A link with these settings.
    pub fn new(listen: SocketAddr, to: SocketAddr, link: airmend_sim::LinkSettings) -> Self {
        Self { listen, to, link }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        super::ports::check_destination("--to", [self.listen], self.to)
    }
}
