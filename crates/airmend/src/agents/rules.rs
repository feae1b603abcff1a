//! Which of an interface's flows to take up, and how to treat each.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;

use airmend_core::{Marks, Scheme};
use airmend_linux::intercept::Ends;
use ipnet::IpNet;

use crate::options::dscp;

/// The kernel keeps this many bytes of a process's name.
const NAME_BYTES: usize = 15;

/// Addresses, ports or both.
#[derive(Clone, Debug, PartialEq)]
struct Place {
    network: Option<IpNet>,
    ports: Option<RangeInclusive<u16>>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Rule {
    source: Option<Place>,
    destination: Option<Place>,
    /// Each must match one end or the other.
    either: Vec<Place>,
    pub app: Option<String>,
    pub only_video: bool,
    pub is_off: bool,
    pub policy: Option<Scheme>,
    pub marks: Option<Marks>,
}

impl Place {
    fn holds(&self, end: SocketAddr) -> bool {
        self.network.is_none_or(|network| network.contains(&end.ip()))
            && self.ports.as_ref().is_none_or(|ports| ports.contains(&end.port()))
    }
}

impl FromStr for Place {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = |text: &str| text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
        let ports = |text: &str| {
            let (low, high) = text.split_once('-').unwrap_or((text, text));
            Some(low.parse().ok()?..=high.parse().ok()?)
                .filter(|ports: &RangeInclusive<u16>| !ports.is_empty())
        };
        let with_ports = || {
            let (host, rest) = text.rsplit_once(':').unwrap_or(("", text));
            Some(Self {
                network: if host.is_empty() { None } else { Some(network(host.trim_matches(['[', ']']))?) },
                ports: Some(ports(rest)?),
            })
        };
        let alone = network(text.trim_matches(['[', ']']))
            .map(|network| Self { network: Some(network), ports: None });
        alone.or_else(with_ports).ok_or_else(|| format!("'{text}' is no address, subnet or port; write such as 10.0.0.0/24, 10.0.0.7:5004 or :5000-5010"))
    }
}

impl FromStr for Rule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut rule = Self::default();
        for part in text.split(',').map(str::trim) {
            match part.split_once('=') {
                Some(("src", place)) => rule.source = Some(place.parse()?),
                Some(("dst", place)) => rule.destination = Some(place.parse()?),
                Some(("port", place)) => rule.either.push(place.parse()?),
                Some(("app", name)) if !name.is_empty() => rule.app = Some(name.into()),
                Some(("policy", name)) => {
                    rule.policy = Some(Scheme::from_name(name).ok_or(format!("there is no policy '{name}'"))?)
                }
                Some(("dscp", classes)) => rule.marks = Some(dscp::marks(classes)?),
                Some(_) => {
                    return Err(format!(
                        "cannot read '{part}'; the keys are src, dst, port, app, policy and dscp"
                    ));
                }
                None if part == "video" => rule.only_video = true,
                None if part == "off" => rule.is_off = true,
                None => rule.either.push(part.parse()?),
            }
        }
        Ok(rule)
    }
}

impl Rule {
    /// What holds when the user gives no rule.
    pub fn all_video() -> Self {
        Self { only_video: true, ..Self::default() }
    }

    /// A rule that starts with the name of a program.
    pub fn for_app(text: &str) -> Result<Self, String> {
        format!("app={text}").parse()
    }

    pub fn matches_ends(&self, Ends { source, destination }: Ends) -> bool {
        self.source.as_ref().is_none_or(|place| place.holds(source))
            && self.destination.as_ref().is_none_or(|place| place.holds(destination))
            && self.either.iter().all(|place| place.holds(source) || place.holds(destination))
    }

    pub fn matches(&self, ends: Ends, app: Option<&str>) -> bool {
        let is_ours =
            |wanted: &String| app.is_some_and(|app| wanted.bytes().take(NAME_BYTES).eq(app.bytes()));
        self.matches_ends(ends) && self.app.as_ref().is_none_or(is_ours)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn matches(rule: &str, source: &str, app: Option<&str>) -> bool {
        let ends = Ends { source: source.parse().unwrap(), destination: "10.0.1.9:5004".parse().unwrap() };
        rule.parse::<Rule>().unwrap().matches(ends, app)
    }

    #[test]
    fn every_part_of_a_rule_must_match() {
        let hits = [
            "10.0.0.7",
            "10.0.1.0/24",
            ":5004",
            "5000-5010",
            "src=10.0.0.7:40000,dst=:5004",
            "port=40000,video,policy=ered",
        ];
        assert!(hits.into_iter().all(|rule| matches(rule, "10.0.0.7:40000", None)));
        let misses =
            ["10.0.2.0/24", "dst=10.0.0.7", "10.0.0.7:5004", "10.0.0.7,:9", "app=ffmpeg", "2001:db8::/32"];
        assert!(!misses.into_iter().any(|rule| matches(rule, "10.0.0.7:40000", None)));
        assert!(["2001:db8::7", "[2001:db8::/32]:1", "src=[2001:db8::7]"].into_iter().all(|rule| matches(
            rule,
            "[2001:db8::7]:1",
            None
        )));
        assert!(matches("app=a-program-with-a-long-name", "10.0.0.7:1", Some("a-program-with-")));
        assert!(
            ["", "camera", "9-1", "policy=best", "to=10.0.0.7", "app="]
                .into_iter()
                .all(|rule| rule.parse::<Rule>().is_err())
        );
    }
}
