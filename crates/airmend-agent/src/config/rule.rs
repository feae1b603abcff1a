//! Which of an interface's flows to take up, and how to treat each.

use std::net::SocketAddr;
use std::ops::RangeInclusive;

use airmend_core::flows::FlowAddr;
use airmend_core::{Marks, Priorities, Scheme};
use ipnet::IpNet;

/// The kernel keeps this many bytes of a process's name.
const PROGRAM_NAME_BYTES: usize = 15;

/// Addresses, ports or both. What is `None` matches all.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct AddressPattern {
    /// The subnet.
    pub network: Option<IpNet>,
    /// The ports.
    pub ports: Option<RangeInclusive<u16>>,
}

impl AddressPattern {
    fn matches(&self, address: SocketAddr) -> bool {
        self.network.is_none_or(|network| network.contains(&address.ip()))
            && self.ports.as_ref().is_none_or(|ports| ports.contains(&address.port()))
    }
}

/// Chooses flows on an interface. Every part must match, so the default takes up all flows.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct FlowRule {
    /// Where the flow comes from.
    pub source: AddressPattern,
    /// Where it goes.
    pub destination: AddressPattern,
    /// Each of these must match one end or the other.
    pub either: Vec<AddressPattern>,
    /// The program that sends it. Only `protect` can know that, and `repair` ignores it.
    pub app: Option<String>,
    /// Protects the flow only once it is seen to be video.
    pub only_video: bool,
    /// Matches only RTPS, which DDS and ROS 2 speak. Only `protect` looks at that.
    pub only_rtps: bool,
    /// Leaves the flow alone.
    pub is_off: bool,
    /// A policy in place of the agent's.
    pub policy: Option<Scheme>,
    /// Traffic classes in place of the agent's.
    pub marks: Option<Marks>,
    /// Priorities in place of the agent's.
    pub priorities: Option<Priorities>,
}

impl FlowRule {
    /// Takes up every flow that is video.
    pub fn all_video() -> Self {
        Self { only_video: true, ..Self::default() }
    }

    /// Whether it matches a flow that this program sends, or that no known program does.
    pub fn matches(&self, addr: FlowAddr, program: Option<&str>) -> bool {
        let is_program = |wanted: &String| {
            program.is_some_and(|program| wanted.bytes().take(PROGRAM_NAME_BYTES).eq(program.bytes()))
        };
        self.matches_addresses(addr) && self.app.as_ref().is_none_or(is_program)
    }

    pub(crate) fn matches_addresses(&self, FlowAddr { source, destination }: FlowAddr) -> bool {
        self.source.matches(source)
            && self.destination.matches(destination)
            && self.either.iter().all(|pattern| pattern.matches(source) || pattern.matches(destination))
    }
}
