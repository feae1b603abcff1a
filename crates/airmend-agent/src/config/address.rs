//! Addresses as users give them.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use super::ends::PortRange;
use crate::error::Error;

/// A host, which may be a name, and a port or a range of them. It may be written as the URL that ffmpeg or VLC takes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// Empty for all of this host's addresses.
    host: String,
    port: u16,
    last_port: u16,
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write HOST:PORT, such as 192.0.2.7:5000, [2001:db8::7]:5000 or camera.lan:5000";
        let (host, port) = without_scheme(text.trim())?.rsplit_once(':').ok_or(FORM)?;
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let name = bracketed.unwrap_or(host);
        let is_foreign = |c: char| c.is_whitespace() || "/[]".contains(c) || c == ':' && bracketed.is_none();
        if name.contains(is_foreign) {
            return Err(FORM);
        }
        let number = |port: &str| port.parse().map_err(|_| "the port must be a number from 0 to 65535");
        let (first, last) = port.split_once('-').unwrap_or((port, port));
        let (port, last_port): (u16, u16) = (number(first)?, number(last)?);
        if last_port < port || port == 0 && last_port > 0 {
            return Err("a range of ports runs upwards from 1 or more, as in 5000-5003");
        }
        Ok(Self { host: name.into(), port, last_port })
    }
}

/// What a URL says of its host and port. Its options are for the program that it was copied from.
fn without_scheme(text: &str) -> Result<&str, &'static str> {
    let Some((scheme, rest)) = text.split_once("://") else { return Ok(text) };
    match &scheme.to_ascii_lowercase()[..] {
        "udp" | "rtp" => {
            Ok(rest.split('?').next().unwrap_or_default().trim_start_matches('@').trim_end_matches('/'))
        }
        "srt" => Err(
            "airmend carries SRT as plain UDP, so give HOST:PORT; see the recipe 'SRT' in docs/recipes.md",
        ),
        "rist" => Err("give HOST:PORT, and --format rist; see the recipe 'RIST' in docs/recipes.md"),
        "rtsp" | "rtsps" => {
            Err("airmend opens no RTSP session; see the recipe 'An RTSP camera' in docs/recipes.md")
        }
        _ => Err("airmend carries UDP, so write HOST:PORT, udp://HOST:PORT or rtp://HOST:PORT"),
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, last_port } = self;
        if host.contains(':') {
            write!(formatter, "[{host}]:{port}")?;
        } else {
            write!(formatter, "{host}:{port}")?;
        }
        if last_port > port { write!(formatter, "-{last_port}") } else { Ok(()) }
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_string(), port: address.port(), last_port: address.port() }
    }
}

impl Address {
    /// Whether two relays could not both listen there.
    pub fn overlaps(&self, other: &Self) -> bool {
        let is_any = |address: &Self| matches!(&address.host[..], "" | "::" | "0.0.0.0");
        self.port != 0
            && self.port <= other.last_port
            && other.port <= self.last_port
            && (self.host == other.host || is_any(self) || is_any(other))
    }

    /// Whether what it resolves to can change. A link-local address names an interface, whose index can.
    pub fn is_name(&self) -> bool {
        !["", "localhost"].contains(&&self.host[..]) && self.host.parse::<IpAddr>().is_err()
    }

    /// Looks the name up, where there can be only one port.
    pub fn resolve(&self) -> Result<SocketAddr, Error> {
        if self.last_port > self.port {
            return Err(Error::Config(format!(
                "{self} must be one port; only protect's --listen and repair's --to take a range"
            )));
        }
        self.look_up()
    }

    /// The same, where there can be several.
    pub fn resolve_range(&self) -> Result<PortRange, Error> {
        Ok(PortRange { first: self.look_up()?, count: self.last_port - self.port + 1 })
    }

    /// IPv4 is preferred, so that both ends of a link pick alike.
    fn look_up(&self) -> Result<SocketAddr, Error> {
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
    fn urls_are_taken_as_players_write_them_or_lead_to_their_recipe() {
        for (url, address) in [
            ("udp://@:5000", ":5000"),
            ("UDP://@239.0.0.1:5000/", "239.0.0.1:5000"),
            ("rtp://[::1]:5000-5001?pkt_size=1200&localaddr=::1", "[::1]:5000-5001"),
        ] {
            assert_eq!(url.parse::<Address>().unwrap().to_string(), address);
        }
        let recipes = include_str!("../../../../docs/recipes.md");
        for url in ["srt://a:1?mode=caller", "rist://@:2", "rtsp://user:secret@camera/stream"] {
            let recipe = url.parse::<Address>().unwrap_err().split('\'').nth(1).unwrap();
            assert!(recipes.contains(&format!("\n## {recipe}\n")), "{recipe}");
        }
    }

    #[test]
    fn ranges_run_upwards_and_overlap_by_any_port() {
        let address = |text: &str| text.parse::<Address>();
        assert!(
            [":3-2", ":0-2", ":1-", ":-1", ":1-2-3", ":65535-65536"]
                .iter()
                .all(|text| address(text).is_err())
        );
        let overlaps = |other| address(":10-13").unwrap().overlaps(&address(other).unwrap());
        assert_eq!([":9", ":9-10", ":12", ":13-20", ":14"].map(overlaps), [false, true, true, true, false]);
    }

    #[test]
    fn brackets_let_a_host_hold_colons_and_nothing_else() {
        for text in ["[fe80::1%wlan0]:1", "camera.lan:1", ":1"] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
        }
        let wrong = ["[a b]:1", "[\ta]:1", "[[::1]]:1", "[]]:1", "[10.0.0.0/8]:1", "::1:1"];
        assert!(wrong.into_iter().all(|text| text.parse::<Address>().is_err()));
    }
}
