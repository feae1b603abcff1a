//! A chain in iptables or ip6tables.
//!
//! A packet that a queue accepts skips the rest of its table, where the host may have rules of its own. So it is sent
//! through the table again instead, with a mark. Our first rule leads such a packet past all the others, to a second chain that
//! clears the mark.

use std::fmt::Write as _;
use std::io;
use std::net::SocketAddr;

use super::chain::{Chain, NOT_VIDEO_PORTS, Rule};
use super::command::run;
use crate::intercept::packet::{Ends, MARK};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    V4,
    V6,
}

impl Family {
    fn program(self) -> &'static str {
        if self == Self::V4 { "iptables" } else { "ip6tables" }
    }

    fn has(self, address: SocketAddr) -> bool {
        address.is_ipv4() == (self == Self::V4)
    }

    fn run(self, table: &str, arguments: &str) -> io::Result<String> {
        run(self.program(), &format!("-w -t {table} {arguments}"), "")
    }
}

/// Whether changes to the rules bring no notification.
pub(super) fn is_legacy() -> bool {
    !run("iptables", "--version", "").is_ok_and(|version| version.contains("nf_tables"))
}

/// Replaces the chain's rules in one step.
pub(super) fn apply(chain: &Chain, family: Family, rules: &[Rule]) -> io::Result<()> {
    let name = chain.name();
    let clearing = clearing_chain(chain);
    let mut text = format!("*{}\n:{name} - [0:0]\n:{clearing} - [0:0]\n", table(chain));
    _ = writeln!(text, "-A {clearing} -j MARK --set-xmark 0/{MARK}");
    _ = writeln!(text, "-A {name} -m mark --mark {MARK}/{MARK} -g {clearing}");
    let mut add = |rule: String| _ = writeln!(text, "-A {name} -p udp {rule}");
    let divert = format!("-j NFQUEUE --queue-num {} --queue-bypass", chain.queue());
    if let Some(port) = chain.port() {
        add(format!("-m udp --dport {port} {divert}"));
    }
    for rule in rules {
        match *rule {
            Rule::Divert(ends) if family.has(ends.source) => add(format!("{} {divert}", flow(ends))),
            Rule::DivertTo(to) if family.has(to) => add(format!("{} {divert}", towards(to))),
            Rule::DivertFragments(to) if family.has((to, 0).into()) => {
                let is_fragment = if family == Family::V4 { "4&0x3FFF=1:0x3FFF" } else { "4>>8&0xFF=44" };
                add(format!("-d {to} -m u32 --u32 {is_fragment} {divert}"));
            }
            Rule::Pass(ends) if family.has(ends.source) => add(format!("{} -j RETURN", flow(ends))),
            Rule::Mark(ends, dscp) if family.has(ends.source) => {
                add(format!("{} -j DSCP --set-dscp {dscp}", flow(ends)))
            }
            Rule::DivertVideo => {
                // Matching UDP first also leaves out fragments.
                let ports = NOT_VIDEO_PORTS.map(|port| format!("-m udp ! --sport {port}")).join(" ");
                // The word at this offset from the UDP header. IPv6 is taken to have no extension headers.
                let at = |offset: usize| match family {
                    Family::V4 => format!("0>>22&0x3C@{offset}"),
                    Family::V6 => (40 + offset).to_string(),
                };
                let starts_like_ts = format!("{}>>24=0x47", at(8));

                add(format!(
                    "{ports} -m u32 --u32 {}>>16&0xC07F=0x801A:0x8022,0x8060:0x807F {divert}",
                    at(8)
                ));
                add(format!("{ports} -m u32 --u32 {starts_like_ts}&&{}>>16=196 {divert}", at(4)));
                add(format!("{ports} -m u32 --u32 {starts_like_ts}&&{}>>24=0x47 {divert}", at(196)));
            }
            _ => {}
        }
    }
    text.push_str("COMMIT\n");
    run(&format!("{}-restore", family.program()), "-w --noflush", &text).map(drop)
}

/// Leads the interface's packets to the chain, unless they are led there.
pub(super) fn hook(chain: &Chain, family: Family) -> io::Result<()> {
    let jump = jump(chain);
    let is_there = family.run(table(chain), &format!("-C {jump}"));
    is_there.or_else(|_| family.run(table(chain), &format!("-I {jump}"))).map(drop)
}

pub(super) fn is_intact(chain: &Chain, family: Family) -> bool {
    family.run(table(chain), "-S").is_ok_and(|rules| {
        let (name, clearing) = (chain.name(), clearing_chain(chain));
        let parts = [format!("-j {name}\n"), format!("-g {clearing}\n"), format!("-A {clearing} -j MARK")];
        parts.iter().all(|part| rules.contains(part))
    })
}

pub(super) fn remove(chain: &Chain, family: Family) {
    let table = table(chain);
    while family.run(table, &format!("-D {}", jump(chain))).is_ok() {}
    for name in [chain.name(), clearing_chain(chain)] {
        if family.run(table, &format!("-F {name}")).is_ok() {
            _ = family.run(table, &format!("-X {name}"));
        }
    }
}

/// A chain's name may already have all the 28 characters that iptables allows, so this one is no longer.
fn clearing_chain(chain: &Chain) -> String {
    chain.name().replacen('-', "+", 1)
}

/// Only `raw` comes before connection tracking.
fn table(chain: &Chain) -> &'static str {
    if chain.is_inbound() { "raw" } else { "mangle" }
}

/// The rule that leads to our chain.
fn jump(chain: &Chain) -> String {
    let side = match (chain.is_inbound(), chain.interface.bridge) {
        (true, None) => "PREROUTING -i",
        (true, Some(_)) => "PREROUTING -m physdev --physdev-in",
        (false, None) => "POSTROUTING -o",
        (false, Some(_)) => "POSTROUTING -m physdev --physdev-is-bridged --physdev-out",
    };
    format!("{side} {} -p udp -j {}", chain.interface.name, chain.name())
}

fn towards(to: SocketAddr) -> String {
    format!("-d {} -m udp --dport {}", to.ip(), to.port())
}

fn flow(Ends { source, destination }: Ends) -> String {
    format!("-s {} {} --sport {}", source.ip(), towards(destination), source.port())
}
