//! What goes wrong on real hosts and paths: MTUs, queues, buffers, NATs, second interfaces and idle hours.

use std::fs;
use std::net::SocketAddr;

use airmend_core::is_own_packet;
use airmend_net::{Inbox, UdpPort};

use crate::harness::*;
use crate::site::Layout::Routed;
use crate::site::Site;

/// AF41, as a type-of-service byte.
const CLASS: u8 = 0x88;

fn port(address: &str) -> UdpPort {
    UdpPort::bind(address.parse().unwrap()).unwrap()
}

fn send(port: &mut UdpPort, bytes: &[u8], class: u8, to: SocketAddr) {
    port.queue(bytes, class, to.into());
    port.flush();
}

struct Arrival {
    bytes: Vec<u8>,
    class: u8,
    from: SocketAddr,
}

/// All that has come by now.
fn drain(port: &mut UdpPort) -> Vec<Arrival> {
    let mut inbox = Inbox::default();
    let mut all = Vec::new();
    loop {
        port.receive(&mut inbox);
        if inbox.iter().next().is_none() {
            return all;
        }
        for received in inbox.iter() {
            all.push(Arrival {
                bytes: received.bytes.to_vec(),
                class: received.class,
                from: received.from.address,
            });
        }
    }
}

/// A routed site whose air never carries one RTP packet in sixteen, so that only FEC can bring it.
fn site_with_holes() -> Option<Site> {
    let site = Site::build(Routed)?;
    // The first byte of RTP, and the low four bits of its sequence number.
    site.lose("@th,64,8 0x80 @th,92,4 5");
    Some(site)
}

/// A camera and a player on such a site.
struct Stream {
    camera: UdpPort,
    to: SocketAddr,
    player: UdpPort,
    size: usize,
    sent: u16,
}

impl Stream {
    fn new(site: &Site, (camera, to): (&str, &str), player: &str, size: usize) -> Self {
        let to = to.parse().unwrap();
        let camera = site.within(camera, || UdpPort::towards(to).unwrap());
        Self { camera, to, player: site.within("sta1", || port(player)), size, sent: 0 }
    }

    fn send_one(&mut self) {
        send(&mut self.camera, &rtp(self.sent, self.size - 12), CLASS, self.to);
        self.sent = self.sent.wrapping_add(1);
    }

    /// Streams until the player has a new packet that the air lost. All that it gets must be exact, and marked.
    #[track_caller]
    fn play_until_recovered(&mut self) {
        let first = self.sent;
        wait_until("a lost packet is recovered", || {
            self.send_one();
            let played = drain(&mut self.player);
            for Arrival { bytes, class, .. } in &played {
                assert!(*bytes == rtp(sequence_of(bytes), self.size - 12) && *class == CLASS, "{class}");
            }
            played.iter().map(|arrival| sequence_of(&arrival.bytes)).any(|n| n >= first && n % 16 == 5)
        });
    }
}

/// Agents on the camera and the first station, as relays or on their interfaces, and a stream through them.
fn pair(site: &Site, is_relay: bool, station: &str, size: usize, flags: &str) -> ([Process; 2], Stream) {
    let direct = format!("{station}:5004");
    let (protect, repair, to) = if is_relay {
        let protect = format!("--listen 127.0.0.1:5000 --to {station}:5002");
        (protect, format!("--listen :5002 --to {direct}"), "127.0.0.1:5000")
    } else {
        ("--iface eth0 --flow :5004".into(), "--iface wlan1".into(), &direct[..])
    };
    let agents = [
        site.agent("cam", &format!("protect {protect} --latency 300ms {flags}")),
        site.agent("sta1", &format!("repair {repair} --latency 300ms {flags}")),
    ];
    (agents, Stream::new(site, ("cam", to), &direct, size))
}

/// The IP fragments that the camera's host and the router have made.
fn fragments(site: &Site) -> u64 {
    let made_by = |host| {
        let counts = &parse(&site.run(host, "nstat --json -asz IpFragCreates Ip6FragCreates"))["kernel"];
        counts["IpFragCreates"].as_u64().unwrap() + counts["Ip6FragCreates"].as_u64().unwrap()
    };
    made_by("cam") + made_by("ap")
}

#[test]
fn packets_that_fill_the_mtu_are_recovered_in_their_class_and_nothing_is_fragmented() {
    for (station, size) in [("10.0.1.11", 1472), ("[fd00:1::11]", 1452)] {
        for is_relay in [true, false] {
            let Some(site) = site_with_holes().filter(|_| have(&["nstat"])) else { return };
            // A key makes agent packets their longest.
            let key = key_flag(&site.folder, "key");
            let (_agents, mut stream) = pair(&site, is_relay, station, size, &format!("--policy sfec {key}"));
            stream.play_until_recovered();
            assert_eq!(fragments(&site), 0, "{station}, {is_relay}");
        }
    }
}

#[test]
fn fec_shrinks_to_a_path_that_carries_the_media_and_no_more() {
    // A router says that the path is narrow. The host's own interface says nothing, and the kernel just fragments.
    let cases = [(true, "ap", "wlan0"), (false, "ap", "wlan0"), (true, "cam", "eth0")];
    let case = |(is_relay, host, device): (bool, &str, &str)| {
        let Some(site) = site_with_holes().filter(|_| have(&["nstat"])) else { return };
        let ([mut protect, _repair], mut stream) = pair(&site, is_relay, "10.0.1.11", 1272, "--policy sfec");
        stream.play_until_recovered();
        site.ip(host, &format!("link set {device} mtu 1300"));
        wait_until(&format!("the MTU of {host} is named (relay: {is_relay})"), || {
            stream.send_one();
            protect.has_said("the path carries only 1300 bytes")
        });
        stream.play_until_recovered();
        let before = fragments(&site);
        stream.play_until_recovered();
        assert_eq!(fragments(&site), before, "{is_relay}, {host}");
    };
    std::thread::scope(|scope| {
        for each in cases {
            scope.spawn(move || case(each));
        }
    });
}

fn blames_the_queue(status: &Value) -> bool {
    status["flows"][0]["reason"].as_str().unwrap().contains("a queue is standing")
}

/// Overfills the camera's own queue, until the sending agent gives that as its reason.
fn overfill(is_relay: bool, flags: &str) -> Option<Process> {
    let site = Site::build(Routed).filter(|_| have(&["tc"]))?;
    let ([mut protect, _repair], mut stream) = pair(&site, is_relay, "10.0.1.11", 1460, flags);
    wait_until("the agents have met", || {
        stream.send_one();
        protect.has_said("has answered")
    });
    // A relay learns of each drop. An interface's agent sees only the queue, so that must be long enough to tell.
    let limit = if is_relay { "4kb" } else { "100kb" };
    site.run("cam", &format!("tc qdisc add dev eth0 root tbf rate 2mbit burst 4kb limit {limit}"));
    wait_until("the queue is seen", || {
        for _ in 0..100 {
            stream.send_one();
        }
        let status = site.status("cam", "");
        let has_dropped = is_relay && count(&status, "queue_drops") > 1000;
        assert!(!has_dropped || count(&status, "local_drops") > 0, "the sender was not told: {status}");
        blames_the_queue(&status) && (has_dropped || !is_relay)
    });
    Some(protect)
}

#[test]
fn a_full_local_queue_is_counted_and_given_as_the_reason() {
    let Some(mut protect) = overfill(true, "") else { return };
    protect.wait_for("this host's own queue is dropping packets");
    overfill(false, "");
}

#[test]
fn a_relay_that_marks_its_packets_counts_their_local_drops_too() {
    overfill(true, "--dscp af41");
}

#[test]
fn a_kernel_that_grants_a_small_buffer_is_named_with_the_cure() {
    // The limit belongs to the whole host, so a library stands in for a low one.
    const SMALL_BUFFERS: &str = "#include <sys/socket.h>\n#include <sys/syscall.h>\n#include <unistd.h>\n\
        int setsockopt(int fd, int level, int name, const void *value, socklen_t len) {\n\
            static const int most = 65536;\n\
            if (level == SOL_SOCKET && (name == SO_RCVBUF || name == SO_RCVBUFFORCE)) value = &most;\n\
            return syscall(SYS_setsockopt, fd, level, name, value, len);\n}\n";
    let Some(site) = Site::build(Routed).filter(|_| have(&["cc"])) else { return };
    fs::write(site.folder.path().join("small.c"), SMALL_BUFFERS).unwrap();
    run_in(site.folder.path(), "cc -shared -fPIC -o small.so small.c");
    for role in ["protect", "repair"] {
        for place in ["--listen 127.0.0.1:5000 --to 127.0.0.1:5002", "--iface wlan1"] {
            let line = format!("env LD_PRELOAD=./small.so airmend {role} {place} --control sta1.sock");
            let mut agent = Process::start(site.command("sta1", &line));
            agent.wait_for(", within ");
            assert!(agent.has_said("buffer of only 64 kB") && agent.has_said("rmem_max"), "{:?}", agent.log);
            agent.stop();
        }
    }
}

#[test]
fn overruns_are_counted_on_each_port_of_a_repair_relay() {
    for (flags, offset) in [("", 0), ("--repair-port SIDE", 2), ("--format st2022-1", 2)] {
        let first = free_ports(5);
        let (camera, _) = socket("127.0.0.1");
        let (_player, screen) = socket("127.0.0.1");
        let flags = flags.replace("SIDE", &(first + 2).to_string());
        let line = format!("airmend repair --json --listen 127.0.0.1:{first} --to {screen} {flags}");
        let mut repair = Process::start(command(&line));
        let to = ("127.0.0.1", first + offset);
        repair.wait_for(" -> ");
        repair.signal(Signal::STOP);
        for _ in 0..1000 {
            camera.send_to(&[0; 60_000], to).unwrap();
        }
        repair.signal(Signal::CONT);
        wait_until("it is named", || {
            camera.send_to(b"more", to).unwrap();
            repair.has_said("overran our socket buffer")
        });
        assert!(count(&parse(&repair.stop()), "overruns") > 0, "{flags}");
    }
}

#[test]
fn fec_follows_the_media_on_the_wire_in_its_class_unless_told_otherwise() {
    for host in loopback_hosts() {
        for (flags, fec_class) in [("", CLASS), ("--dscp repair=cs1", 0x20)] {
            let mut camera = port(&format!("{host}:0"));
            let mut wire = port(&format!("{host}:0"));
            let flags = format!("--policy sfec --assume-loss 10% --latency 5s {flags}");
            let (_protect, entrance) = relay("protect", host, wire.address(), &flags);
            for sequence in 0..8 {
                camera.queue(&rtp(sequence, 500), CLASS, entrance.into());
            }
            camera.flush();
            let mut seen = Vec::new();
            wait_until("a block and its FEC have come", || {
                let large = drain(&mut wire).into_iter().filter(|arrival| arrival.bytes.len() >= 512);
                seen.extend(large.map(|arrival| (is_own_packet(&arrival.bytes), arrival.class)));
                seen.len() >= 11
            });
            assert_eq!(seen[..11], [&[(false, CLASS); 8][..], &[(true, fec_class); 3]].concat());
        }
    }
}

#[test]
fn a_gap_from_before_a_nat_moves_the_port_is_recovered_after() {
    let folder = TempDir::new().unwrap();
    for key in [String::new(), key_flag(&folder, "key")] {
        let mut camera = port("127.0.0.1:0");
        let mut player = port("127.0.0.1:0");
        // The two sides of the NAT.
        let mut inside = port("127.0.0.1:0");
        let mut outside = port("127.0.0.1:0");
        let flags = format!("--latency 5s {key}");
        let (mut repair, exit) = relay("repair", "127.0.0.1", player.address(), &flags);
        let (mut protect, entrance) = relay("protect", "127.0.0.1", inside.address(), &flags);
        let mut sent = 0;
        let mut played = Vec::new();
        let mut sender = None;
        // Once `victim` is known, it is lost in every form until the port has moved.
        let mut victim = None;
        let mut old_port = None;
        let mut is_followed = false;
        wait_until("the stream is whole past the move", || {
            send(&mut camera, &rtp(sent, 500), 0, entrance);
            sent += 1;
            for Arrival { bytes, from, .. } in drain(&mut inside) {
                let sequence = (!is_own_packet(&bytes)).then(|| sequence_of(&bytes));
                sender = Some(from);
                if old_port.is_none()
                    && victim.is_some()
                    && sequence.map_or(bytes.len() > 500, |n| Some(n) == victim)
                {
                    continue;
                }
                send(&mut outside, &bytes, 0, exit);
                if old_port.is_none() && sequence.zip(victim).is_some_and(|(n, victim)| n > victim + 2) {
                    old_port = Some(std::mem::replace(&mut outside, port("127.0.0.1:0")));
                }
            }
            for Arrival { bytes, .. } in drain(&mut outside) {
                send(&mut inside, &bytes, 0, sender.unwrap());
                is_followed = old_port.is_some();
            }
            if victim.is_none() && protect.has_said("has answered") && repair.has_said("has been heard") {
                victim = Some(sent + 5);
            }
            played.extend(drain(&mut player).iter().map(|arrival| sequence_of(&arrival.bytes)));
            is_followed && victim.is_some_and(|victim| played.last() > Some(&(victim + 20)))
        });
        assert!(played.iter().copied().eq(0..played.len() as u16), "{key}: {played:?}");
    }
}

#[test]
fn a_player_that_is_not_listening_yet_is_counted_and_kept() {
    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket_not_listening();
    let (mut repair, exit) = relay("repair", "127.0.0.1", screen, "");
    camera.send_to(b"too early", exit).unwrap();
    repair.wait_for("not listening");
    start_listening(&player);
    camera.send_to(b"at last", exit).unwrap();
    assert_eq!(receive(&player).0, b"at last");
    assert_eq!(count(&parse(&repair.stop()), "refused"), 1);
}

#[test]
fn a_group_uses_the_chosen_interface_against_the_routes_and_leaves_the_rtcp_port_free() {
    let Some(site) = site_with_holes() else { return };
    for (host, peer) in [("ap", "sta2"), ("sta1", "sta3")] {
        site.cable((host, "decoy"), (peer, "decoy"));
        site.address(host, "decoy", 9, 9, false);
        site.ip(host, "route add 224.0.0.0/4 dev decoy");
        site.ip(host, "route add multicast ff15::/16 dev decoy table local");
    }
    // Bound first, and without sharing, so that an agent that wanted this port could not start.
    let _rtcp = ["ap", "sta1"].map(|host| site.socket(host, "[::]:5005"));
    for (group, player) in [("239.0.0.1", "127.0.0.1:6000"), ("[ff15::1]", "127.0.0.1:6002")] {
        let protect =
            format!("--listen 127.0.0.1:5004 --to {group}:5004 --multicast-iface wlan0 --policy sfec");
        let repair = format!("--listen {group}:5004 --to {player} --multicast-iface wlan1");
        let _agents = [
            site.agent("ap", &format!("protect {protect}")),
            site.agent("sta1", &format!("repair {repair}")),
        ];
        Stream::new(&site, ("ap", "127.0.0.1:5004"), player, 500).play_until_recovered();
    }
}

#[test]
fn rtcp_on_the_next_port_passes_agents_on_interfaces_both_ways() {
    let Some(site) = site_with_holes() else { return };
    let near = site.socket("cam", "10.0.2.2:5005");
    let far = site.socket("sta1", "10.0.1.11:5005");
    let (_agents, mut stream) = pair(&site, false, "10.0.1.11", 500, "");
    stream.play_until_recovered();
    for (from, to) in [(&near, &far), (&far, &near)] {
        let report = b"\x81\xc9\0\x01ssrc";
        from.send_to(report, to.local_addr().unwrap()).unwrap();
        assert_eq!(receive(to), (report.to_vec(), from.local_addr().unwrap()));
    }
}

#[test]
fn families_that_cannot_mix_are_named_at_the_start() {
    let Some(site) = Site::build(Routed) else { return };
    let line = "airmend repair --listen 232.0.0.1:5004 --to 127.0.0.1:5006 --multicast-source fd00:1::1";
    let mut agent = Process::start(site.command("sta1", line));
    agent.wait_for("must both be IPv4 or both IPv6");
    agent.finish();
}

#[test]
fn the_help_and_the_manual_say_when_names_are_resolved_and_how_rtcp_gets_through() {
    let flowed = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let manual = flowed(include_str!("../../../../docs/relays.md"));
    assert!(flowed(&run("airmend protect --help")).contains("looked up again every 5 s"));
    assert!(manual.contains("looked up again every 5 s") && manual.contains("RTCP on the next port"));
}

#[test]
fn agents_on_interfaces_name_and_count_a_key_mismatch_while_media_flows() {
    let Some(site) = Site::build(Routed) else { return };
    let one = key_flag(&site.folder, "one");
    let other = key_flag(&site.folder, "other");
    let camera = site.socket("cam", "10.0.2.2:0");
    let player = site.socket("sta1", "10.0.1.11:5004");
    let mut sequence = 0;
    for (near, far) in [(&one[..], &other[..]), (&one, ""), ("", &one)] {
        let mut agents = [
            site.agent("ap", &format!("protect --iface wlan0 --flow :5004 {near}")),
            site.agent("sta1", &format!("repair --iface wlan1 {far}")),
        ];
        wait_until("both name it", || {
            sequence += 1;
            camera.send_to(&rtp(sequence, 500), "10.0.1.11:5004").unwrap();
            assert_eq!(receive(&player).0, rtp(sequence, 500));
            agents.iter_mut().all(|agent| agent.has_said("keys do not match"))
        });
        let [protect, repair] = agents.each_mut().map(|agent| parse(&agent.stop()));
        assert!(
            count(&protect, "wrong_key") > 0
                && repair["interfaces"][0]["counts"]["wrong_key"].as_u64() > Some(0)
        );
    }
}

#[test]
fn protect_names_both_wire_versions_and_keeps_forwarding() {
    let (camera, _) = socket("127.0.0.1");
    let (future, address) = socket("127.0.0.1");
    let (mut protect, entrance) = relay("protect", "127.0.0.1", address, "");
    camera.send_to(&rtp(0, 100), entrance).unwrap();
    future.send_to(b"\x0aair\x09 from the future", receive(&future).1).unwrap();
    protect.wait_for("wire version 9 and this one 1");
    camera.send_to(&rtp(1, 100), entrance).unwrap();
    while receive(&future).0 != rtp(1, 100) {}
    assert_eq!(count(&parse(&protect.stop()), "wrong_version"), 1);
}

/// Each thread's state and its counts of context switches, which stand still only while it sleeps.
fn activity(process: &Process) -> Vec<String> {
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap().flatten();
    let status: String =
        threads.flat_map(|thread| fs::read_to_string(thread.path().join("status"))).collect();
    status.lines().filter(|line| line.starts_with("State") || line.contains("ctxt")).map(Into::into).collect()
}

#[test]
fn once_the_stream_ends_its_flow_is_forgotten_and_no_thread_of_a_relay_wakes() {
    let Some(site) = site_with_holes() else { return };
    let (relays, mut stream) = pair(&site, true, "10.0.1.11", 500, "--policy sfec");
    let _bystander = site.agent("ap", "protect --iface wlan0 --flow :9");
    let flows = || site.status("ap", "")["flows"].as_array().unwrap().len();
    stream.play_until_recovered();
    wait_until("the flow is listed", || {
        for _ in 0..10 {
            stream.send_one();
        }
        flows() > 0
    });
    wait_until("it is forgotten", || flows() == 0);

    // A loaded machine can only put this off. The span is longer than that of any periodic work.
    let look = || relays.iter().flat_map(activity).collect::<Vec<_>>();
    let mut last_seen = look();
    let mut still_since = Instant::now();
    wait_until("all have slept for a while", || {
        let seen = look();
        if seen != last_seen || seen.iter().any(|line| line.contains("running")) {
            last_seen = seen;
            still_since = Instant::now();
        }
        still_since.elapsed() > Duration::from_millis(2500)
    });
}
