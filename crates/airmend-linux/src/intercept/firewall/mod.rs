//! The rules that divert chosen flows to a [`Queue`](super::Queue) or mark them, through nftables or else iptables.

mod chain;
mod command;
mod iptables;
mod nftables;
mod policy;
mod watch;

use std::io;
use std::net::IpAddr;

use self::chain::{Chain, Purpose};
pub use self::chain::{Direction, Rule};
use self::iptables::Family;
pub use self::policy::HostPolicy;
pub use self::watch::RuleWatch;
use super::packet::Ends;
use crate::network::Interface;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Backend {
    Nftables,
    /// With the families that took our chain. A host may lack IPv6.
    Iptables(Vec<Family>),
}

/// A table or chain of our own. Its rules let packets pass when nobody holds the queue, and go when it is dropped.
#[derive(Debug)]
pub struct Firewall {
    backend: Backend,
    chain: Chain,
}

impl Firewall {
    /// Replaces any rules that an earlier run left for this interface and direction. Hold the queue first.
    ///
    /// `port` is a port whose packets are all diverted.
    pub fn install(
        interface: &Interface,
        direction: Direction,
        queue: u16,
        port: Option<u16>,
    ) -> io::Result<Self> {
        let chain =
            Chain { interface: interface.clone(), purpose: Purpose::Divert { direction, queue, port } };
        Self::try_backends(chain, Rule::Divert)
    }

    /// The same for rules that only [mark](Rule::Mark) what leaves.
    pub fn for_marking(interface: &Interface) -> io::Result<Self> {
        Self::try_backends(Chain { interface: interface.clone(), purpose: Purpose::Mark }, |ends| {
            Rule::Mark(ends, 0)
        })
    }

    /// Whether bridged IPv4 and IPv6 packets reach iptables at all.
    fn sees_bridged_packets() -> bool {
        let is_on = |family| {
            std::fs::read(format!("/proc/sys/net/bridge/bridge-nf-call-{family}"))
                .is_ok_and(|value| value.starts_with(b"1"))
        };
        is_on("iptables") && is_on("ip6tables")
    }

    /// The program that it uses.
    pub fn program(&self) -> &'static str {
        if self.backend == Backend::Nftables { "nft" } else { "iptables" }
    }

    /// Whether its queue must [keep offloads](super::Queue::keep_offloads).
    pub fn is_in_bridge(&self) -> bool {
        self.backend == Backend::Nftables && self.chain.interface.bridge.is_some()
    }

    /// Whether its queue must [repeat](super::Queue::set_repeats) what it accepts.
    pub fn needs_repeats(&self) -> bool {
        self.backend != Backend::Nftables
    }

    /// Whether a [`RuleWatch`] hears of changes to its rules.
    pub fn is_watchable(&self) -> bool {
        self.backend == Backend::Nftables || !iptables::is_legacy()
    }

    /// Replaces the rules, in one step. No packet that waits in a queue is lost by it.
    pub fn apply(&self, rules: &[Rule]) -> io::Result<()> {
        match &self.backend {
            Backend::Nftables => nftables::apply(&self.chain, rules),
            Backend::Iptables(families) => {
                families.iter().try_for_each(|&family| iptables::apply(&self.chain, family, rules))
            }
        }
    }

    /// Whether the rules are still there. A firewall's reload may remove them.
    pub fn is_intact(&self) -> bool {
        match &self.backend {
            Backend::Nftables => nftables::is_intact(&self.chain),
            Backend::Iptables(families) => {
                families.iter().all(|&family| iptables::is_intact(&self.chain, family))
            }
        }
    }

    /// Puts back rules that something has removed.
    pub fn restore(&self, rules: &[Rule]) -> io::Result<()> {
        self.apply(rules)?;
        let Backend::Iptables(families) = &self.backend else { return Ok(()) };
        families.iter().try_for_each(|&family| iptables::hook(&self.chain, family))
    }

    fn try_backends(chain: Chain, rule: fn(Ends) -> Rule) -> io::Result<Self> {
        if !chain.interface.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte)) {
            return Err(io::Error::other(
                "the interface's name may hold only letters, digits, '.', '_' and '-'",
            ));
        }
        // A kernel may have the tables and lack their queue verdict, so try it now, on flows that cannot exist.
        let trial = [IpAddr::from([0; 4]), IpAddr::from([0u8; 16])]
            .map(|nobody| rule(Ends { source: (nobody, 0).into(), destination: (nobody, 0).into() }));
        nftables::remove(&chain);
        let Err(first_error) = nftables::apply(&chain, &trial) else {
            return Ok(Self { backend: Backend::Nftables, chain });
        };
        if chain.interface.bridge.is_some() && !Self::sees_bridged_packets() {
            return Err(io::Error::other(format!("{first_error}; bridged packets pass iptables by")));
        }

        let install = |family| {
            let installed =
                iptables::apply(&chain, family, &trial).and_then(|()| iptables::hook(&chain, family));
            installed.map(|()| family).inspect_err(|_| iptables::remove(&chain, family))
        };
        let ipv4 =
            install(Family::V4).map_err(|error| io::Error::other(format!("{first_error}; {error}")))?;
        let families = [ipv4].into_iter().chain(install(Family::V6)).collect();
        Ok(Self { backend: Backend::Iptables(families), chain })
    }
}

impl Drop for Firewall {
    fn drop(&mut self) {
        match &self.backend {
            Backend::Nftables => nftables::remove(&self.chain),
            Backend::Iptables(families) => {
                for &family in families {
                    iptables::remove(&self.chain, family);
                }
            }
        }
    }
}
