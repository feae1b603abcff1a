//! Addresses as users give them, and the ports that they open.

use std::fmt;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use airmend_net::{Multicast, UdpPort, interface_index};
use anyhow::{Context, anyhow};
use clap::Args;

use crate::output::log;
use crate::usage::Usage;

pub const BUFFER_CURE: &str = "run: sysctl -w net.core.rmem_max=4194304 net.core.wmem_max=4194304";

/// A host, which may be a name, and a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// Empty for all of this host's addresses.
    host: String,
    port: u16,
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write HOST:PORT, such as 192.0.2.7:5000, [2001:db8::7]:5000 or camera.lan:5000";
        let (host, port) = text.trim().rsplit_once(':').ok_or(FORM)?;
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let name = bracketed.unwrap_or(host);
        let is_foreign = |c: char| c.is_whitespace() || "/[]".contains(c) || c == ':' && bracketed.is_none();
        if name.contains(is_foreign) {
            return Err(FORM);
        }
        let port = port.parse().map_err(|_| "the port must be a number from 0 to 65535")?;
        Ok(Self { host: name.into(), port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(formatter, "[{host}]:{port}")
        } else {
            write!(formatter, "{host}:{port}")
        }
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string(), port: address.port() }
    }
}

impl Address {
    /// Whether two relays could not both listen there.
    pub fn overlaps(&self, other: &Self) -> bool {
        let is_any = |address: &Self| matches!(&address.host[..], "" | "::" | "0.0.0.0");
        self.port != 0
            && self.port == other.port
            && (self.host == other.host || is_any(self) || is_any(other))
    }

    /// Looks the name up, once. IPv4 is preferred, so that both ends of a link pick alike.
    pub fn resolve(&self) -> anyhow::Result<SocketAddr> {
        if self.host.is_empty() {
            let has_ipv6 = std::net::UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok();
            let any =
                if has_ipv6 { IpAddr::from(Ipv6Addr::UNSPECIFIED) } else { Ipv4Addr::UNSPECIFIED.into() };
            return Ok(SocketAddr::new(any, self.port));
        }
        let found = (self.host.as_str(), self.port)
            .to_socket_addrs()
            .ok()
            .and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
        let mut address = found.ok_or_else(|| {
            anyhow!("cannot find the host '{}'; check its spelling or give its IP address", self.host)
        })?;
        address.set_ip(address.ip().to_canonical());
        Ok(address)
    }

    /// Resolves the far end of a relay that listens on `listen`.
    pub fn destination(&self, listen: SocketAddr) -> anyhow::Result<SocketAddr> {
        let to = self.resolve()?;
        if to.ip().is_unspecified() || to.port() == 0 {
            return Err(
                Usage(format!("--to {self} is nowhere; give the next hop's own address and port")).into()
            );
        }
        if leads_to(to, listen) {
            return Err(Usage(format!(
                "--to {self} is the port that we listen on, which would loop; use two ports"
            ))
            .into());
        }
        Ok(to)
    }
}

/// Whether what is sent to `to` comes in at a port of ours that is bound to `listen`.
pub fn leads_to(to: SocketAddr, listen: SocketAddr) -> bool {
    let ip = to.ip();
    let covers = listen.ip().is_unspecified() && (listen.is_ipv6() || ip.is_ipv4()) && !ip.is_multicast();
    to.port() == listen.port() && (ip == listen.ip() || covers && std::net::UdpSocket::bind((ip, 0)).is_ok())
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Multicast")]
pub struct MulticastOptions {
    /// The interface on which to join and send to groups [default: by the routes]
    #[arg(long, value_name = "IF")]
    pub multicast_iface: Option<String>,

    /// Take a group's packets only from this sender
    #[arg(long, value_name = "IP")]
    pub multicast_source: Option<IpAddr>,

    /// The time to live of packets sent to a group [default: 1]
    #[arg(long, value_name = "HOPS")]
    pub ttl: Option<u8>,
}

impl MulticastOptions {
    pub fn settings(&self) -> anyhow::Result<Multicast> {
        let interface = self.multicast_iface.as_deref().map_or(Ok(0), find_interface)?;
        Ok(Multicast { interface, source: self.multicast_source, ttl: self.ttl.unwrap_or(1) })
    }

    /// Opens a port to listen on, and joins its group if it is one.
    pub fn listen(&self, mut address: SocketAddr) -> anyhow::Result<UdpPort> {
        let (how, group) = (self.settings()?, address.ip());
        if let SocketAddr::V6(v6) = &mut address
            && group.is_multicast()
            && v6.scope_id() == 0
        {
            v6.set_scope_id(how.interface);
        }
        let port = UdpPort::bind(address).map_err(|error| {
            let cure = match error.kind() {
                ErrorKind::AddrInUse => {
                    "another program has that port; stop it or choose another port".into()
                }
                ErrorKind::AddrNotAvailable => {
                    "this host has no such address; use one of its own, or :PORT for all".into()
                }
                ErrorKind::PermissionDenied => "ports below 1024 need privileges; choose a higher one".into(),
                ErrorKind::InvalidInput => {
                    "a link-local address needs an interface; add %IF or --multicast-iface".into()
                }
                _ => error.to_string(),
            };
            anyhow!("cannot listen on {address}: {cure}")
        })?;
        if group.is_multicast() {
            if how.source.is_some_and(|source| source.is_ipv4() != group.is_ipv4()) {
                return Err(Usage(format!(
                    "--multicast-source and the group {group} must both be IPv4 or both IPv6"
                ))
                .into());
            }
            port.join(group, &how).map_err(|error| {
                anyhow!("cannot join {group}: {error}; name the interface with --multicast-iface")
            })?;
        }
        if let Some(warning) = small_buffer(port.buffer()) {
            log(format_args!("{address}: {warning}"));
        }
        Ok(port)
    }

    /// Opens a port to send from.
    pub fn towards(&self, to: SocketAddr) -> anyhow::Result<UdpPort> {
        let port = UdpPort::towards(to).with_context(|| format!("cannot open a socket towards {to}"))?;
        if to.ip().is_multicast() {
            port.send_to_groups(&self.settings()?)
                .with_context(|| format!("cannot send to the group {to}"))?;
        }
        Ok(port)
    }
}

pub fn find_interface(name: &str) -> anyhow::Result<u32> {
    interface_index(name).map_err(|_| anyhow!("there is no interface '{name}'; 'ip link' lists them"))
}

/// The warning for a receive buffer of this size, if it is less than was asked for.
pub fn small_buffer(granted: usize) -> Option<String> {
    (granted < UdpPort::WANTED_BUFFER).then(|| {
        format!(
            "the kernel grants a socket buffer of only {} kB, which a key frame may overrun; {BUFFER_CURE}",
            granted / 1024
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn brackets_let_a_host_hold_colons_and_nothing_else() {
        for text in ["[fe80::1%wlan0]:1", "camera.lan:1", ":1"] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
        let wrong = ["[a b]:1", "[\ta]:1", "[[::1]]:1", "[]]:1", "[10.0.0.0/8]:1", "::1:1"];
        assert!(wrong.into_iter().all(|text| text.parse::<Address>().is_err()));
    }

    #[test]
    fn a_small_buffer_is_named_with_its_cure() {
        assert!(
            small_buffer(212_992)
                .unwrap()
                .contains("only 208 kB, which a key frame may overrun; run: sysctl")
        );
        assert_eq!(small_buffer(UdpPort::WANTED_BUFFER), None);
    }
}
