//! A camera, an access point and stations, each a network namespace of our own.
//!
//! ```text
//! cam:eth0 ── wire:ap:wlan0 ── air (a bridge that loses packets) ── wlan1:sta1, sta2, sta3
//! ```

pub mod video;

use std::io;
use std::os::fd::AsFd;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::harness::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    Routed,
    Bridged,
}

const HOSTS: [&str; 6] = ["cam", "ap", "air", "sta1", "sta2", "sta3"];

pub struct Site {
    prefix: String,
    pub folder: TempDir,
}

/// Root in a container may lack the privilege, and a kernel may lack a module. So each is tried in a namespace of its own.
static KERNEL_ALLOWS_IT: LazyLock<bool> = LazyLock::new(|| {
    let succeeds = |line: &str| command(line).output().is_ok_and(|output| output.status.success());
    let name = format!("airmend{}-trial", std::process::id());
    let steps = [
        "ip link add one type veth peer name two",
        "ip link add br0 type bridge",
        "ip address add fd00::1/64 dev one",
        "sysctl -qw net.ipv4.ip_forward=1",
        "nft add table bridge trial",
    ];
    let is_allowed = succeeds(&format!("ip netns add {name}"))
        && steps.iter().all(|step| succeeds(&format!("ip netns exec {name} {step}")));
    succeeds(&format!("ip netns delete {name}"));
    is_allowed
});

impl Site {
    /// Stations are 10.0.1.11 and fd00:1::11 and on. Without root, or a program that it needs, there is no site.
    pub fn build(layout: Layout) -> Option<Self> {
        static SITES: AtomicU32 = AtomicU32::new(0);
        if !can_run(rustix::process::geteuid().is_root(), "root")
            || !have(&["ip", "sysctl", "nft", "iptables", "ip6tables"])
            || !have_ffmpeg(&["libx264"])
            || !can_run(*KERNEL_ALLOWS_IT, "network namespaces, with veth, bridges, IPv6 and nftables")
        {
            return None;
        }
        let prefix = format!("airmend{}-{}-", std::process::id(), SITES.fetch_add(1, Ordering::Relaxed));
        let site = Self { prefix, folder: TempDir::new().unwrap() };
        for host in HOSTS {
            run(&format!("ip netns add {}{host}", site.prefix));
            site.run(host, "sysctl -qw net.ipv6.conf.default.accept_dad=0 net.ipv4.conf.all.rp_filter=1");
            site.ip(host, "link set lo up");
        }
        site.cable(("cam", "eth0"), ("ap", "wire"));
        site.cable(("ap", "wlan0"), ("air", "ap"));
        for number in 1..=3 {
            site.cable((&format!("sta{number}"), "wlan1"), ("air", &format!("sta{number}")));
            site.address(&format!("sta{number}"), "wlan1", 1, 10 + number, true);
        }
        site.bridge("air", &["ap", "sta1", "sta2", "sta3"]);
        if layout == Layout::Routed {
            site.address("ap", "wire", 2, 1, false);
            site.address("ap", "wlan0", 1, 1, false);
            site.address("cam", "eth0", 2, 2, true);
            site.run("ap", "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
        } else {
            site.bridge("ap", &["wire", "wlan0"]);
            site.address("ap", "br0", 1, 1, false);
            site.address("cam", "eth0", 1, 2, true);
        }
        Some(site)
    }

    pub fn command(&self, host: &str, line: &str) -> std::process::Command {
        let mut command = command(&format!("ip netns exec {}{host} {line}", self.prefix));
        command.current_dir(self.folder.path());
        command
    }

    #[track_caller]
    pub fn run(&self, host: &str, line: &str) -> String {
        run_in(self.folder.path(), &format!("ip netns exec {}{host} {line}", self.prefix))
    }

    /// Starts an agent, and waits until it is ready. Its control socket is named after its host.
    pub fn agent(&self, host: &str, line: &str) -> Process {
        self.agent_of(AIRMEND, host, line)
    }

    /// As [`Self::agent`], from another binary.
    pub fn agent_of(&self, program: &str, host: &str, line: &str) -> Process {
        let mut agent =
            Process::start(self.command(host, &format!("{program} {line} --json --control {host}.sock")));
        agent.wait_for(", within ");
        agent
    }

    pub fn status(&self, host: &str, flags: &str) -> Value {
        parse(&run_in(self.folder.path(), &format!("airmend status --json --control {host}.sock {flags}")))
    }

    /// Has the air drop the UDP packets that match an nftables expression.
    pub fn lose(&self, expression: &str) {
        self.lose_of("udp", expression);
    }

    /// The same for any protocol.
    pub fn lose_of(&self, protocol: &str, expression: &str) {
        let rules = format!(
            "table bridge air {{\nchain lose {{\ntype filter hook forward priority 0\nmeta l4proto {protocol} {expression} drop\n}}\n}}\n"
        );
        std::fs::write(self.folder.path().join("air.nft"), rules).unwrap();
        self.run("air", "nft -f air.nft");
    }

    /// Loses one in `period` of the media packets to port 5004, and at each station a different one.
    ///
    /// Losses are placed and not drawn, since no protocol recovers from every run of bad luck.
    pub fn lose_media(&self, period: u32) {
        for station in 1..=3 {
            self.lose(&format!("oifname sta{station} udp dport 5004 numgen inc mod {period} == {station}"));
        }
    }

    /// Loses one in `period` of the other packets, which are the agents', each way.
    ///
    /// Not for a group: a member sends at most five NACKs within a latency budget, and so may run out of tries.
    pub fn lose_agent_packets(&self, period: u32) {
        for host in ["ap", "sta1"] {
            self.lose(&format!("oifname {host} udp dport != 5004 numgen inc mod {period} == 0"));
        }
    }

    /// Does something on a host, such as opening a socket.
    pub fn within<T: Send>(&self, host: &str, action: impl FnOnce() -> T + Send) -> T {
        let namespace = std::fs::File::open(format!("/run/netns/{}{host}", self.prefix)).unwrap();
        let enter_and_act = || {
            rustix::thread::move_into_link_name_space(namespace.as_fd(), None).unwrap();
            action()
        };
        std::thread::scope(|scope| scope.spawn(enter_and_act).join().unwrap())
    }

    /// Binds a socket on a host, once its port is free.
    ///
    /// A socket that was just closed lives on in any child that another test is starting, until that child's `exec`.
    pub fn bind<T: Send>(&self, host: &str, bind: impl Fn() -> io::Result<T> + Sync) -> T {
        let mut result = self.within(host, &bind);
        wait_until("a port is free", || {
            let is_taken = result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse);
            if is_taken {
                result = self.within(host, &bind);
            }
            !is_taken
        });
        result.unwrap()
    }

    pub fn socket(&self, host: &str, address: &str) -> std::net::UdpSocket {
        let socket = self.bind(host, || std::net::UdpSocket::bind(address));
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 8 << 20).unwrap();
        socket
    }

    pub fn ip(&self, host: &str, line: &str) {
        run(&format!("ip -n {}{host} {line}", self.prefix));
    }

    pub fn cable(&self, (host, name): (&str, &str), (other, other_name): (&str, &str)) {
        self.ip(
            host,
            &format!("link add name {name} up type veth peer name {other_name} netns {}{other}", self.prefix),
        );
        self.ip(other, &format!("link set dev {other_name} up"));
    }

    pub fn bridge(&self, host: &str, ports: &[&str]) {
        self.ip(host, "link add br0 up type bridge mcast_snooping 0");
        for port in ports {
            self.ip(host, &format!("link set dev {port} master br0"));
        }
    }

    pub fn address(&self, host: &str, device: &str, network: u8, number: u8, has_gateway: bool) {
        for (prefix, bits) in [(format!("10.0.{network}."), 24), (format!("fd00:{network}::"), 64)] {
            self.ip(host, &format!("address add {prefix}{number}/{bits} dev {device}"));
            if has_gateway {
                self.ip(host, &format!("route replace default via {prefix}1"));
            }
        }
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        for host in HOSTS {
            _ = command(&format!("ip netns delete {}{host}", self.prefix)).output();
        }
    }
}
