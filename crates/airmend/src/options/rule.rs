//! Rules for an interface's flows, as people write them.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use airmend_agent::{AddressPattern, FlowRule};
use airmend_core::Scheme;
use ipnet::IpNet;

use super::dscp;
use super::priority::PrioritySpec;

pub fn parse(text: &str) -> Result<FlowRule, String> {
    let mut rule = FlowRule::default();
    for part in text.split(',').map(str::trim) {
        match part.split_once('=') {
            Some(("src", place)) => rule.source = pattern(place)?,
            Some(("dst", place)) => rule.destination = pattern(place)?,
            Some(("port", place)) => rule.either.push(pattern(place)?),
            Some(("app", name)) if !name.is_empty() => rule.app = Some(name.into()),
            Some(("policy", name)) => {
                rule.policy = Some(Scheme::from_name(name).ok_or(format!("there is no policy '{name}'"))?);
            }
            Some(("dscp", classes)) => rule.marks = Some(dscp::marks(classes)?),
            Some(("priority", text)) => {
                PrioritySpec::parse(text)?.add_to(rule.priorities.get_or_insert_default())
            }
            Some(_) => {
                return Err(format!(
                    "cannot read '{part}'; the keys are src, dst, port, app, policy, priority and dscp"
                ));
            }
            None if part == "video" => rule.only_video = true,
            None if part == "rtps" => rule.only_rtps = true,
            None if part == "off" => rule.is_off = true,
            None => rule.either.push(pattern(part)?),
        }
    }
    Ok(rule)
}

/// A rule that starts with the name of a program.
pub fn for_app(text: &str) -> Result<FlowRule, String> {
    parse(&format!("app={text}"))
}

fn pattern(text: &str) -> Result<AddressPattern, String> {
    if let Some(network) = network(text) {
        return Ok(AddressPattern { network: Some(network), ports: None });
    }
    with_ports(text).ok_or_else(|| {
        format!(
            "'{text}' is no address, subnet or port; write such as 10.0.0.0/24, 10.0.0.7:5004 or :5000-5010"
        )
    })
}

fn with_ports(text: &str) -> Option<AddressPattern> {
    let (host, rest) = text.rsplit_once(':').unwrap_or(("", text));
    let network = if host.is_empty() { None } else { Some(network(host)?) };
    Some(AddressPattern { network, ports: Some(ports(rest)?) })
}

fn network(text: &str) -> Option<IpNet> {
    let text = text.trim_matches(['[', ']']);
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

fn ports(text: &str) -> Option<RangeInclusive<u16>> {
    let (low, high) = text.split_once('-').unwrap_or((text, text));
    let ports = low.parse().ok()?..=high.parse().ok()?;
    (!ports.is_empty()).then_some(ports)
}

#[cfg(test)]
mod tests {
    use airmend_core::flows::FlowAddr;

    use super::*;

    fn matches(rule: &str, source: &str, app: Option<&str>) -> bool {
        let addr =
            FlowAddr { source: source.parse().unwrap(), destination: "10.0.1.9:5004".parse().unwrap() };
        parse(rule).unwrap().matches(addr, app)
    }

    #[test]
    fn every_part_of_a_rule_must_match() {
        for rule in [
            "10.0.0.7",
            "10.0.1.0/24",
            ":5004",
            "5000-5010",
            "src=10.0.0.7:40000,dst=:5004",
            "port=40000,video,policy=ered",
        ] {
            assert!(matches(rule, "10.0.0.7:40000", None), "{rule}");
        }
        for rule in
            ["10.0.2.0/24", "dst=10.0.0.7", "10.0.0.7:5004", "10.0.0.7,:9", "app=ffmpeg", "2001:db8::/32"]
        {
            assert!(!matches(rule, "10.0.0.7:40000", None), "{rule}");
        }
        for rule in ["2001:db8::7", "[2001:db8::/32]:1", "src=[2001:db8::7]"] {
            assert!(matches(rule, "[2001:db8::7]:1", None), "{rule}");
        }
        assert!(matches("app=a-program-with-a-long-name", "10.0.0.7:1", Some("a-program-with-")));
        for rule in ["", "camera", "9-1", "policy=best", "to=10.0.0.7", "app="] {
            assert!(parse(rule).is_err(), "{rule}");
        }
    }
}
