//! Agents on hosts as people have them: with firewalls, NAT, several routes, and interfaces that come and go.

mod calling;
mod changes;
mod diagnoses;
mod firewalls;
mod first_packets;
mod large;
mod offloads;
mod once;
mod pairs;
mod routes;
mod senders;

use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;

use crate::harness::*;
use crate::site::Site;

/// A busy machine can hold up an agent for a second.
const PROTECT: &str = "protect --iface wlan0 --flow :5004 --latency 4s";
const REPAIR: &str = "repair --iface wlan1 --latency 4s";

/// The first station's port, in each family.
const STATION: [&str; 2] = ["10.0.1.11:5004", "[fd00:1::11]:5004"];

/// So many packets in a row must be played while the air loses one in ten.
const JUDGED: u16 = 60;

/// A camera and its player.
struct Stream {
    camera: UdpSocket,
    to: SocketAddr,
    player: UdpSocket,
    next: u16,
}

impl Stream {
    fn new(site: &Site, camera_host: &str, player_host: &str, to: &str) -> Self {
        let to: SocketAddr = to.parse().unwrap();
        let any = if to.is_ipv6() { "[::]" } else { "0.0.0.0" };
        let camera = site.socket(camera_host, &format!("{any}:0"));
        Self { camera, to, player: site.socket(player_host, &format!("{any}:5004")), next: 0 }
    }

    fn send(&mut self) {
        // A route may be gone for a moment.
        _ = self.camera.send_to(&rtp(self.next, 500), self.to);
        self.next += 1;
    }

    /// Sends about one packet each 10 ms.
    fn run_until(&mut self, what: &str, mut is_so: impl FnMut() -> bool) {
        wait_until(what, || {
            self.send();
            is_so()
        });
    }

    fn run_until_met(&mut self, agents: &mut [Process]) {
        self.run_until("the agents have met", || {
            agents.iter_mut().all(|agent| agent.has_said(" agent has "))
        });
    }

    fn send_many(&mut self, count: u16) -> Range<u16> {
        let first = self.next;
        let mut left = count;
        self.run_until("all are sent", || {
            left -= 1;
            left == 0
        });
        first..self.next
    }

    fn played(&self) -> Vec<u16> {
        receive_pending(&self.player).iter().map(|(bytes, _)| sequence_of(bytes)).collect()
    }

    /// Asserts that what is sent from now on is played once each, in order.
    #[track_caller]
    fn assert_whole(&mut self) {
        let first = self.send_many(JUDGED + 10).start;
        let played = std::iter::repeat_with(|| sequence_of(&receive(&self.player).0));
        let played: Vec<_> = played.skip_while(|&number| number < first).take(JUDGED.into()).collect();
        assert_eq!(played, Vec::from_iter(first..first + JUDGED), "to {}", self.to);
    }

    /// Goes on until the player has had an unbroken run, which no stream has on a lossy link without repair.
    fn run_until_whole_again(&mut self) {
        self.played();
        let mut run = 0..0;
        wait_until("the stream is whole again", || {
            self.send();
            for number in self.played() {
                run = if number == run.end { run.start } else { number }..number + 1;
            }
            run.len() >= JUDGED.into()
        });
    }
}

/// Runs a case for each of these at once.
fn for_each<T: Send>(cases: impl IntoIterator<Item = T>, run: impl Fn(T) + Sync) {
    std::thread::scope(|scope| {
        for case in cases {
            scope.spawn(|| run(case));
        }
    });
}

fn load_rules(site: &Site, host: &str, rules: &str) {
    std::fs::write(site.folder.path().join("host.nft"), rules).unwrap();
    site.run(host, "nft -f host.nft");
}

/// Has a hook drop all UDP but what these rules accept.
fn filter(site: &Site, host: &str, hook: &str, accepted: &str) {
    let chain =
        format!("type filter hook {hook} priority 0\n{accepted} accept\nmeta l4proto udp counter drop");
    load_rules(site, host, &format!("table inet host {{\nchain {hook} {{\n{chain}\n}}\n}}\n"));
}

fn masquerade(site: &Site, host: &str, interface: &str) {
    let chain = format!("type nat hook postrouting priority 100\noifname {interface} masquerade");
    load_rules(site, host, &format!("table inet nat {{\nchain out {{\n{chain}\n}}\n}}\n"));
}

/// Makes `sta1` a router, with `sta2` behind it at 10.0.3.2 and fd00:3::2.
fn put_behind_station(site: &Site) {
    site.ip("sta2", "link delete wlan1");
    site.cable(("sta1", "lan"), ("sta2", "eth0"));
    site.address("sta1", "lan", 3, 1, false);
    site.address("sta2", "eth0", 3, 2, true);
    site.run("sta1", "sysctl -qw net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1");
    site.ip("ap", "route add 10.0.3.0/24 via 10.0.1.11");
    site.ip("ap", "route add fd00:3::/64 via fd00:1::11");
}

const BEHIND_STATION: [&str; 2] = ["10.0.3.2:5004", "[fd00:3::2]:5004"];

/// Held by the tests that take every core, and by those whose agents must not be kept from one for half a second.
fn take_the_cores() -> std::sync::MutexGuard<'static, ()> {
    static CORES: std::sync::Mutex<()> = std::sync::Mutex::new(());
    CORES.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
