//! What the host's own rules do that may stand in an agent's way.

use std::{fs, io};

use super::command::run;

/// Read from the rules of nftables and iptables together.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HostPolicy {
    /// Packets to this host are dropped unless a rule lets them in.
    pub filters_input: bool,
    /// The same for those that it sends.
    pub filters_output: bool,
    /// The same for those that it forwards.
    pub filters_forwarding: bool,
    /// Established flows take a short cut past the rules.
    pub offloads_flows: bool,
    /// It rewrites addresses.
    pub has_nat: bool,
}

impl HostPolicy {
    /// The rules as they are now. It needs `CAP_NET_ADMIN`, and fails if no program can list any.
    pub fn read() -> io::Result<Self> {
        let mut listings =
            vec![run("nft", "list ruleset", ""), run("iptables-save", "", ""), run("ip6tables-save", "", "")];
        // Listing the legacy tables would load their modules, so only those in use are asked for.
        if fs::read("/proc/net/ip_tables_names").is_ok_and(|names| !names.is_empty()) {
            listings.push(run("iptables-legacy-save", "", ""));
        }
        if listings.iter().all(Result::is_err) {
            return Err(io::Error::other("neither nft nor iptables-save can list the rules"));
        }
        Ok(Self::parse(&listings.into_iter().flatten().collect::<String>()))
    }

    pub(crate) fn parse(listing: &str) -> Self {
        let mut policy = Self::default();
        // The hook of the nftables chain being read, if it has one.
        let mut hook = "";
        for line in listing.lines() {
            let words: Vec<_> = line.split_whitespace().collect();
            // A chain filters by its policy, or by a last rule that takes all the rest.
            let filtered = match words[..] {
                ["chain", ..] => {
                    hook = "";
                    ""
                }
                ["type", _, "hook", name, ..] => {
                    hook = name;
                    if line.contains("policy drop") { hook } else { "" }
                }
                ["drop" | "reject", ..] | ["counter", "packets", _, "bytes", _, "drop" | "reject", ..] => {
                    hook
                }
                [chain, "DROP", ..] => chain.trim_start_matches(':'),
                ["-A", chain, "-j", "DROP" | "REJECT", ..] => chain,
                _ => "",
            };
            match filtered.to_ascii_lowercase().as_str() {
                "input" => policy.filters_input = true,
                "output" => policy.filters_output = true,
                "forward" => policy.filters_forwarding = true,
                _ => {}
            }
            let has = |wanted: &[&str]| words.iter().any(|word| wanted.contains(word));
            policy.offloads_flows |=
                has(&["FLOWOFFLOAD"]) || line.contains("flow add @") || line.contains("flow offload @");
            policy.has_nat |= has(&["masquerade", "snat", "dnat", "MASQUERADE", "SNAT", "DNAT"]);
        }
        policy
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_listings_are_understood() {
        let open = "chain input {\n type filter hook input priority 0; policy accept;\n tcp dport 23 drop\n}\n\
            chain other {\n drop\n}\n*filter\n:INPUT ACCEPT [0:0]\n-A INPUT -p tcp -j DROP\n";
        assert_eq!(HostPolicy::parse(open), HostPolicy::default());

        let nftables = "chain a {\n type filter hook input priority filter; policy drop;\n}\n\
            chain b {\n type filter hook forward priority 0; policy accept;\n meta l4proto udp flow add @ft\n reject\n}\n\
            chain c {\n type nat hook postrouting priority 100;\n oifname \"wan\" masquerade\n}\n";
        let iptables = ":INPUT DROP [0:0]\n-A FORWARD -j FLOWOFFLOAD\n-A FORWARD -j REJECT\n-A POSTROUTING -j MASQUERADE\n";
        let expected = HostPolicy {
            filters_input: true,
            filters_output: false,
            filters_forwarding: true,
            offloads_flows: true,
            has_nat: true,
        };
        assert_eq!([nftables, iptables].map(HostPolicy::parse), [expected.clone(), expected]);
    }
}
