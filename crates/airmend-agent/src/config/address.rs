//! Addresses as users give them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use crate::error::Error;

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

    /// Whether what it resolves to can change. A link-local address names an interface, whose index can.
    pub fn is_name(&self) -> bool {
        !["", "localhost"].contains(&&self.host[..]) && self.host.parse::<IpAddr>().is_err()
    }

    /// Looks the name up. IPv4 is preferred, so that both ends of a link pick alike.
    pub fn resolve(&self) -> Result<SocketAddr, Error> {
        if self.host.is_empty() {
            let has_ipv6 = std::net::UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)).is_ok();
            let any =
                if has_ipv6 { IpAddr::from(Ipv6Addr::UNSPECIFIED) } else { Ipv4Addr::UNSPECIFIED.into() };
            return Ok(SocketAddr::new(any, self.port));
        }
        let found = (self.host.as_str(), self.port)
            .to_socket_addrs()
            .ok()
            // A name server may turn its list each time, which must not look like a change.
            .and_then(|all| all.min_by_key(|address| (address.is_ipv6(), address.ip())));
        let mut address = found.ok_or_else(|| {
            let cause =
                format!("cannot find the host '{}'; check its spelling or give its IP address", self.host);
            // No name server will ever know a name with an empty label.
            let is_malformed = self.host.trim_end_matches('.').split('.').any(str::is_empty);
            if is_malformed { Error::Host(cause) } else { Error::UnknownHost(cause) }
        })?;
        address.set_ip(address.ip().to_canonical());
        Ok(address)
    }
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
}
