//! Priorities, as people write them: `low` for a flow, `5002:high` for one of its ports, or `0x1234abcd:high` for a
//! stream.

use airmend_agent::PortRange;
use airmend_core::{Priorities, Priority};

/// A priority, and the port or the SSRC that it is for unless it is the whole flow's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PrioritySpec(Option<u32>, Priority);

impl PrioritySpec {
    pub fn parse(text: &str) -> Result<Self, String> {
        let (ssrc, name) = text.rsplit_once(':').map_or((None, text), |(ssrc, name)| (Some(ssrc), name));
        let priority =
            Priority::ALL.iter().find(|priority| priority.name().eq_ignore_ascii_case(name.trim()));
        let priority = priority.ok_or(format!("there is no priority '{name}'; write low, normal or high"))?;
        Ok(Self(ssrc.map(parse_ssrc).transpose()?, *priority))
    }

    pub fn add_to(self, priorities: &mut Priorities) {
        match self {
            Self(Some(ssrc), priority) => priorities.streams.push((ssrc, priority)),
            Self(None, priority) => priorities.flow = Some(priority),
        }
    }
}

/// Takes each number that is one of a relay's ports for that port. An SSRC is random, and hardly ever so small.
///
/// Returns a number that stays an SSRC, though it was likely meant for a port of the range.
pub fn name_ports(priorities: &mut Priorities, ports: PortRange) -> Option<u16> {
    for (number, priority) in std::mem::take(&mut priorities.streams) {
        match ports.addresses().position(|address| u32::from(address.port()) == number) {
            Some(channel) => priorities.channels.push((channel, priority)),
            None => priorities.streams.push((number, priority)),
        }
    }

    priorities.streams.iter().find_map(|&(number, _)| u16::try_from(number).ok()).filter(|_| ports.count > 1)
}

fn parse_ssrc(text: &str) -> Result<u32, String> {
    let digits = text.trim().to_ascii_lowercase();
    let digits = digits.trim_start_matches("port=").trim_start_matches(':');
    let ssrc = digits.strip_prefix("0x").map_or_else(|| digits.parse(), |hex| u32::from_str_radix(hex, 16));
    ssrc.map_err(|_| format!("'{text}' is no port or SSRC; write one in decimal, or in hexadecimal after 0x"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_outside_a_range_is_pointed_out() {
        let stray = |text, count| {
            let mut priorities = Priorities::default();
            PrioritySpec::parse(text).unwrap().add_to(&mut priorities);
            name_ports(&mut priorities, PortRange { first: "127.0.0.1:5000".parse().unwrap(), count })
        };
        assert_eq!(stray("5003:high", 3), Some(5003));
        assert_eq!([stray("5002:high", 3), stray("0x1234abcd:low", 3), stray("1234:low", 1)], [None; 3]);
    }

    #[test]
    fn an_ssrc_is_decimal_or_hexadecimal() {
        assert_eq!(PrioritySpec::parse("low"), Ok(PrioritySpec(None, Priority::Low)));
        for text in ["4294967295:high", "0xFFFFffff:High"] {
            assert_eq!(PrioritySpec::parse(text), Ok(PrioritySpec(Some(u32::MAX), Priority::High)));
        }
        for (text, named) in
            [("top", "'top'"), ("abc:low", "'abc'"), ("4294967296:low", "SSRC"), ("7:", "''")]
        {
            assert!(PrioritySpec::parse(text).unwrap_err().contains(named), "{text}");
        }
    }
}
