//! A chain as a table of nftables.

use std::fmt::Write as _;
use std::io;
use std::net::{IpAddr, SocketAddr};

use super::chain::{Chain, NOT_VIDEO_PORTS, Rule};
use super::command::run;
use crate::intercept::packet::{Ends, MARK};

/// Replaces the rules in one step. The chain itself stays, since removing one drops every packet that waits in a queue.
pub(super) fn apply(chain: &Chain, rules: &[Rule]) -> io::Result<()> {
    // On the way in it comes before defragmentation, the host's own rules and connection tracking. On the way
    // out it comes after source NAT, where a tap sees the packets too.
    let (hook, side) = if chain.is_inbound() {
        ("prerouting priority -450", "iifname")
    } else {
        ("postrouting priority 200", "oifname")
    };
    let table = table(chain);
    let mut text =
        format!("table {table} {{\nchain rules {{\ntype filter hook {hook};\n}}\n}}\nflush table {table}\n");
    let mut add = |rule: String| _ = writeln!(text, "add rule {table} rules {rule}");
    add(format!("{side} != \"{}\" accept", chain.interface.name));
    add("meta l4proto != udp accept".into());
    add(format!("meta mark & {MARK} != 0 accept"));
    let divert = format!("queue num {} bypass", chain.queue());
    if let Some(port) = chain.port() {
        add(format!("udp dport {port} {divert}"));
    }
    for rule in rules {
        match *rule {
            Rule::Divert(ends) => add(format!("{} {divert}", flow(ends))),
            Rule::DivertTo(to) => add(format!("{} {divert}", towards(to))),
            Rule::DivertFragments(IpAddr::V4(to)) => {
                add(format!("ip daddr {to} ip frag-off & 0x3fff != 0 {divert}"))
            }
            Rule::DivertFragments(IpAddr::V6(to)) => add(format!("ip6 daddr {to} ip6 nexthdr 44 {divert}")),
            Rule::Pass(ends) => add(format!("{} accept", flow(ends))),
            Rule::Mark(ends, dscp) => {
                add(format!("{} {} dscp set {dscp} accept", flow(ends), ip(ends.source)))
            }
            Rule::DivertVideo => {
                let ports = NOT_VIDEO_PORTS.map(|port| format!("udp sport != {port}")).join(" ");
                // Offsets are in bits, from the UDP header.
                add(format!("{ports} @th,64,2 2 @th,73,7 26-34 {divert}"));
                add(format!("{ports} @th,64,2 2 @th,73,7 96-127 {divert}"));
                add(format!("{ports} @th,64,8 0x47 udp length 196 {divert}"));
                add(format!("{ports} @th,64,8 0x47 @th,1568,8 0x47 {divert}"));
            }
        }
    }
    run("nft", "-f -", &text).map(drop)
}

pub(super) fn is_intact(chain: &Chain) -> bool {
    run("nft", &format!("list table {}", table(chain)), "").is_ok_and(|rules| rules.contains("l4proto"))
}

/// Removes the table, if it is there.
pub(super) fn remove(chain: &Chain) {
    _ = run("nft", &format!("delete table {}", table(chain)), "");
}

/// The family and the name. Only a bridge's own hooks see all that crosses one of its ports.
fn table(chain: &Chain) -> String {
    format!("{} {}", if chain.interface.bridge.is_some() { "bridge" } else { "inet" }, chain.name())
}

fn ip(address: SocketAddr) -> &'static str {
    if address.is_ipv4() { "ip" } else { "ip6" }
}

fn towards(to: SocketAddr) -> String {
    format!("udp dport {} {} daddr {}", to.port(), ip(to), to.ip())
}

fn flow(Ends { source, destination }: Ends) -> String {
    format!("udp sport {} {} {} saddr {}", source.port(), towards(destination), ip(source), source.ip())
}
