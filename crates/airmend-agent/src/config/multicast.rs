//! How an agent takes part in multicast groups.

use std::net::IpAddr;

use airmend_net::{Multicast, interface_index};

use crate::error::Error;

/// How an agent takes part in multicast groups.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MulticastConfig {
    /// The interface on which a relay joins and sends. Without one it goes by the routes.
    pub interface: Option<String>,
    /// The one sender that a relay listens to.
    pub source: Option<IpAddr>,
    /// The time to live of what is sent to a group.
    pub ttl: u8,
}

impl Default for MulticastConfig {
    /// RFC 1112 has packets stay on the local network unless they are told otherwise.
    fn default() -> Self {
        Self { interface: None, source: None, ttl: 1 }
    }
}

impl MulticastConfig {
    /// Looks the interface up.
    pub(crate) fn resolve(&self) -> Result<Multicast, Error> {
        let interface = match &self.interface {
            Some(name) => interface_index(name).map_err(|_| Error::no_interface(name))?,
            None => 0,
        };
        Ok(Multicast { interface, source: self.source, ttl: self.ttl })
    }
}
