//! The rules that divert chosen flows to a [`Queue`](super::Queue), through nftables or else iptables.

use std::fmt::Write as _;
use std::io::{self, Write as _};
use std::net::IpAddr;
use std::process::{Command, Stdio};

use super::injector::MARK;
use super::packet::Ends;
use crate::network::Interface;

/// Which of an interface's packets are diverted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Those that come in by it.
    In,
    /// Those that leave by it.
    Out,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Backend {
    Nftables,
    Iptables,
}

/// A table or chain of our own. Its rules let packets pass when nobody holds the queue, and go when it is dropped.
#[derive(Debug)]
pub struct Firewall {
    backend: Backend,
    interface: Interface,
    direction: Direction,
    queue: u16,
    /// A port whose packets are all diverted.
    port: Option<u16>,
    /// The iptables programs that took our chain. A host may lack IPv6.
    families: Vec<&'static str>,
}

/// Runs a program, without a shell, on this input.
fn run(program: &str, arguments: &str, input: &str) -> io::Result<()> {
    // The programs live in sbin, which a service's or a user's path may lack.
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let mut command = Command::new(program);
    command
        .env("PATH", path)
        .args(arguments.split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped());
    let mut child = command
        .spawn()
        .map_err(|error| io::Error::new(error.kind(), format!("{program} is not installed")))?;
    if let Some(mut stdin) = child.stdin.take() {
        // A program that stops reading says why in its exit status.
        _ = stdin.write_all(input.as_bytes());
    }
    let output = child.wait_with_output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    if output.status.success() {
        Ok(())
    } else {
        Err(io::Error::other(format!(
            "{program}: {}",
            complaint.lines().next().unwrap_or("it failed").trim()
        )))
    }
}

impl Firewall {
    /// Replaces any rules that an earlier run left for this interface and direction. Hold the queue first.
    pub fn install(
        interface: &Interface,
        direction: Direction,
        queue: u16,
        port: Option<u16>,
    ) -> io::Result<Self> {
        if !interface.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte)) {
            return Err(io::Error::other(
                "the interface's name may hold only letters, digits, '.', '_' and '-'",
            ));
        }
        let mut firewall = Self {
            backend: Backend::Nftables,
            interface: interface.clone(),
            direction,
            queue,
            port,
            families: Vec::new(),
        };
        // A kernel may have the tables and lack their queue verdict, so try it now, on flows that cannot exist.
        let trial = [IpAddr::from([0; 4]), IpAddr::from([0u8; 16])]
            .map(|nobody| Ends { source: (nobody, 0).into(), destination: (nobody, 0).into() });
        // A bridge shows its packets to these hooks through br_netfilter, which only iptables can match by port.
        let by_nftables = if interface.bridge.is_some() {
            Err(io::Error::other("a bridge port needs iptables"))
        } else {
            firewall.divert(&trial)
        };
        let Err(first_error) = by_nftables else { return Ok(firewall) };
        firewall.backend = Backend::Iptables;
        for program in ["iptables", "ip6tables"] {
            firewall.unhook(program);
            firewall.families.push(program);
            let hooked = firewall
                .divert(&trial)
                .and_then(|()| run(program, &format!("-w -t mangle -I {}", firewall.jump()), ""));
            match hooked {
                Ok(()) => {}
                Err(_) if program == "ip6tables" => _ = firewall.families.pop(),
                Err(error) => return Err(io::Error::other(format!("{first_error}; {error}"))),
            }
        }
        Ok(firewall)
    }

    /// Whether bridged IPv4 and IPv6 packets reach the rules at all.
    pub fn sees_bridged_packets() -> bool {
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

    /// Diverts just these flows, in one step.
    pub fn divert(&self, flows: &[Ends]) -> io::Result<()> {
        match self.backend {
            Backend::Nftables => run("nft", "-f -", &self.nftables_rules(flows)),
            Backend::Iptables => {
                for program in &self.families {
                    let flows = flows.iter().filter(|flow| flow.source.is_ipv4() == (*program == "iptables"));
                    run(&format!("{program}-restore"), "-w --noflush", &self.iptables_rules(flows))?;
                }
                Ok(())
            }
        }
    }

    fn name(&self) -> String {
        format!(
            "airmend-{}-{}",
            if self.direction == Direction::In { "in" } else { "out" },
            self.interface.name
        )
    }

    /// Declaring the table first makes its deletion succeed whether or not it was there.
    fn nftables_removal(&self) -> String {
        format!("table inet {0}\ndelete table inet {0}\n", self.name())
    }

    fn nftables_rules(&self, flows: &[Ends]) -> String {
        // On the way out it comes after source NAT, where a tap sees the packets too.
        let (hook, side) = if self.direction == Direction::In {
            ("prerouting priority -150", "iifname")
        } else {
            ("postrouting priority 200", "oifname")
        };
        let name = self.name();
        let interface = &self.interface.name;
        let verdict = format!("queue num {} bypass", self.queue);
        let mut rules = format!(
            "{}table inet {name} {{\nchain divert {{\ntype filter hook {hook};\n",
            self.nftables_removal()
        );
        _ = writeln!(
            rules,
            "{side} != \"{interface}\" accept\nmeta l4proto != udp accept\nmeta mark & {MARK} != 0 accept"
        );
        if let Some(port) = self.port {
            _ = writeln!(rules, "udp dport {port} {verdict}");
        }
        for Ends { source, destination } in flows {
            let ip = if source.is_ipv4() { "ip" } else { "ip6" };
            let (from, to) = (source.ip(), destination.ip());
            _ = writeln!(
                rules,
                "udp sport {} udp dport {} {ip} saddr {from} {ip} daddr {to} {verdict}",
                source.port(),
                destination.port()
            );
        }
        rules + "}\n}\n"
    }

    fn iptables_rules<'a>(&self, flows: impl Iterator<Item = &'a Ends>) -> String {
        let name = self.name();
        let verdict = format!("-j NFQUEUE --queue-num {} --queue-bypass", self.queue);
        let mut rules =
            format!("*mangle\n:{name} - [0:0]\n-A {name} -m mark --mark {MARK}/{MARK} -j RETURN\n");
        if let Some(port) = self.port {
            _ = writeln!(rules, "-A {name} -p udp --dport {port} {verdict}");
        }
        for Ends { source, destination } in flows {
            let (from, to) = (source.ip(), destination.ip());
            _ = writeln!(
                rules,
                "-A {name} -s {from} -d {to} -p udp --sport {} --dport {} {verdict}",
                source.port(),
                destination.port()
            );
        }
        rules + "COMMIT\n"
    }

    /// The rule that leads to our chain.
    fn jump(&self) -> String {
        let side = match (self.direction, self.interface.bridge) {
            (Direction::In, None) => "PREROUTING -i",
            (Direction::In, Some(_)) => "PREROUTING -m physdev --physdev-in",
            (Direction::Out, None) => "POSTROUTING -o",
            (Direction::Out, Some(_)) => "POSTROUTING -m physdev --physdev-is-bridged --physdev-out",
        };
        format!("{side} {} -p udp -j {}", self.interface.name, self.name())
    }

    fn unhook(&self, program: &str) {
        while run(program, &format!("-w -t mangle -D {}", self.jump()), "").is_ok() {}
    }
}

impl Drop for Firewall {
    fn drop(&mut self) {
        if self.backend == Backend::Nftables {
            _ = run("nft", "-f -", &self.nftables_removal());
        }
        for program in &self.families {
            self.unhook(program);
            for action in ["-F", "-X"] {
                _ = run(program, &format!("-w -t mangle {action} {}", self.name()), "");
            }
        }
    }
}
