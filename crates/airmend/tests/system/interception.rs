//! Agents on interfaces, with programs at both ends that know nothing of them.

use std::net::UdpSocket;

use airmend_net::{Inbox, UdpPort};

use crate::harness::*;
use crate::site::Layout::{Bridged, Routed};
use crate::site::video::{GOP, LiveVideo};
use crate::site::{Layout, Site};

const PROTECT: &str = "protect --iface wlan0 --latency 1s";
const REPAIR: &str = "repair --iface wlan1 --latency 1s";

/// For a test that allows no loss. A busy machine can hold up an agent for a second.
const PATIENT_PROTECT: &str = "protect --iface wlan0 --latency 4s";
const PATIENT_REPAIR: &str = "repair --iface wlan1 --latency 4s";

/// The frames that must be shown while the air loses packets.
const JUDGED_FRAMES: usize = 4 * GOP;

fn have_all_met(agents: &mut [Process]) -> bool {
    agents.iter_mut().all(|agent| agent.has_said(" agent has "))
}

/// Loss may start only after this, as a flow is protected only once the agents have met.
fn wait_until_met(agents: &mut [Process]) {
    wait_until("the agents have met", || have_all_met(agents));
}

fn exact_with_agents_and_broken_without(layout: Layout, format: &str, to: &str) {
    std::thread::scope(|scope| {
        for has_agents in [true, false] {
            let Some(site) = Site::build(layout) else { return };
            scope.spawn(move || {
                let mut agents = Vec::new();
                if has_agents {
                    agents.push(site.agent("ap", PATIENT_PROTECT));
                    agents.push(site.agent("sta1", PATIENT_REPAIR));
                }
                let video = LiveVideo::start(&site, format, to, &["sta1"]);
                video.wait_for_frames(10);
                wait_until_met(&mut agents);
                site.lose_media(10);
                site.lose_agent_packets(10);
                video.wait_for_frames(JUDGED_FRAMES);
                assert_eq!(
                    video.is_exact("sta1"),
                    has_agents,
                    "{:#?}",
                    agents.iter_mut().map(Process::stop).collect::<Vec<_>>()
                );
            });
        }
    });
}

#[test]
fn routed_ipv4() {
    exact_with_agents_and_broken_without(Routed, "rtp", "10.0.1.11");
}

#[test]
fn routed_ipv6() {
    exact_with_agents_and_broken_without(Routed, "mpegts", "[fd00:1::11]");
}

#[test]
fn bridged_ipv4() {
    exact_with_agents_and_broken_without(Bridged, "mpegts", "10.0.1.11");
}

#[test]
fn bridged_ipv6() {
    exact_with_agents_and_broken_without(Bridged, "rtp", "[fd00:1::11]");
}

#[test]
fn multicast_to_two_agents_and_a_plain_player() {
    for (format, group) in [("rtp", "239.0.0.1"), ("mpegts", "[ff15::1]")] {
        let Some(site) = Site::build(Bridged) else { return };
        let mut agents = [
            site.agent("ap", PATIENT_PROTECT),
            site.agent("sta1", PATIENT_REPAIR),
            site.agent("sta2", PATIENT_REPAIR),
        ];
        let stations = ["sta1", "sta2", "sta3"];
        let video = LiveVideo::start(&site, format, group, &stations);
        video.wait_for_frames(10);
        wait_until("both have reported", || site.status("ap", "")["flows"][0]["peers"] == 2);
        wait_until_met(&mut agents);
        site.lose_media(10);
        video.wait_for_frames(JUDGED_FRAMES);
        assert_eq!(
            stations.map(|station| video.is_exact(station)),
            [true, true, false],
            "{group}: {:#?}",
            agents.each_mut().map(Process::stop)
        );
    }
}

#[test]
fn either_agent_can_be_killed_and_started_again() {
    for (victim, host, line) in [(0, "ap", PROTECT), (1, "sta1", REPAIR)] {
        let Some(site) = Site::build(Routed) else { return };
        let mut agents = [site.agent("ap", PROTECT), site.agent("sta1", REPAIR)];
        let video = LiveVideo::start(&site, "rtp", "10.0.1.11", &["sta1"]);
        wait_until_met(&mut agents);
        site.lose_media(10);
        site.lose_agent_packets(10);
        video.wait_for_frames(10);
        agents[victim].signal(Signal::KILL);
        agents[victim].finish();
        video.wait_for_frames(GOP + 10);
        wait_until("the loss shows", || !video.is_exact("sta1"));

        agents[victim] = site.agent(host, line);
        agents[victim].wait_for(" agent has ");
        let restart = video.shown("sta1").len();
        wait_until("the video is whole again", || video.has_exact_run("sta1", restart, JUDGED_FRAMES));

        let has_rules =
            || (site.run("sta1", "iptables-save") + &site.run("sta1", "nft list tables")).contains("airmend");
        assert!(has_rules());
        agents[1].stop();
        assert!(!has_rules(), "rules were left");
    }
}

/// Sends numbered packets from `first` on, about one each 10 ms, until `is_done`. Returns the next number.
fn stream(camera: &UdpSocket, to: &str, first: u16, mut is_done: impl FnMut(u16) -> bool) -> u16 {
    let mut sequence = first;
    wait_until("the stream has done its work", || {
        camera.send_to(&rtp(sequence, 500), to).unwrap();
        sequence += 1;
        is_done(sequence)
    });
    sequence
}

/// Asserts that these packets come next but for earlier ones, in order and from the camera's own address.
#[track_caller]
fn assert_played(player: &UdpSocket, camera: &UdpSocket, numbers: std::ops::Range<u16>) {
    let first = rtp(numbers.start, 500);
    let mut arrivals = std::iter::repeat_with(|| receive(player)).skip_while(|(bytes, _)| *bytes != first);
    for sequence in numbers {
        assert_eq!(arrivals.next(), Some((rtp(sequence, 500), camera.local_addr().unwrap())));
    }
}

#[test]
fn a_host_behind_the_station_gets_the_whole_stream() {
    for (layout, to) in [(Routed, "10.0.3.2:5004"), (Bridged, "10.0.1.30:5004"), (Bridged, "239.0.0.1:5004")]
    {
        let Some(site) = Site::build(Bridged) else { return };
        site.ip("sta2", "link delete wlan1");
        site.cable(("sta1", "lan"), ("sta2", "eth0"));
        if layout == Routed {
            site.address("sta1", "lan", 3, 1, false);
            site.address("sta2", "eth0", 3, 2, true);
            site.run("sta1", "sysctl -qw net.ipv4.ip_forward=1");
            for host in ["cam", "ap"] {
                site.ip(host, "route add 10.0.3.0/24 via 10.0.1.11");
            }
        } else {
            site.ip("sta1", "address flush dev wlan1");
            site.bridge("sta1", &["wlan1", "lan"]);
            site.address("sta1", "br0", 1, 11, true);
            site.address("sta2", "eth0", 1, 30, true);
        }
        let camera = site.socket("cam", "10.0.1.2:0");
        let player = site.socket("sta2", "0.0.0.0:5004");
        player.join_multicast_v4(&[239, 0, 0, 1].into(), &[0; 4].into()).unwrap();
        let mut agents = [
            site.agent("ap", &format!("{PATIENT_PROTECT} --flow :5004")),
            site.agent("sta1", PATIENT_REPAIR),
        ];
        let knows_round_trip = || site.status("ap", "")["flows"][0]["round_trip_ms"].is_number();
        let first = stream(&camera, to, 0, |_| have_all_met(&mut agents) && knows_round_trip());
        site.lose_media(10);
        stream(&camera, to, first, |next| next > first + 160);
        assert_played(&player, &camera, first..first + 150);
    }
}

#[test]
fn a_player_that_joined_for_one_source_gets_the_whole_stream() {
    let Some(site) = Site::build(Bridged) else { return };
    let camera = site.socket("cam", "10.0.1.2:0");
    let player = site.socket("sta1", "0.0.0.0:5004");
    let [group, own, source] = [[232, 0, 0, 1], [10, 0, 1, 11], [10, 0, 1, 2]].map(Into::into);
    rustix::net::sockopt::set_ip_add_source_membership(&player, &group, &own, &source).unwrap();
    let mut agents =
        [site.agent("ap", &format!("{PATIENT_PROTECT} --flow :5004")), site.agent("sta1", PATIENT_REPAIR)];
    let to = "232.0.0.1:5004";
    let first = stream(&camera, to, 0, |_| have_all_met(&mut agents));
    site.lose_media(10);
    stream(&camera, to, first, |next| next > first + 160);
    assert_played(&player, &camera, first..first + 150);
}

#[test]
fn a_hung_agent_stalls_the_stream_for_its_queue_and_no_longer() {
    let Some(site) = Site::build(Routed) else { return };
    let camera = site.socket("cam", "10.0.2.2:0");
    let player = site.socket("sta1", "10.0.1.11:5004");
    let _protect = site.agent("ap", &format!("{PROTECT} --flow :5004"));
    let mut repair = site.agent("sta1", REPAIR);
    let first = stream(&camera, "10.0.1.11:5004", 0, |next| repair.has_said(" agent has ") && next > 300);
    repair.signal(Signal::STOP);
    stream(&camera, "10.0.1.11:5004", first, |next| next > first + 120);
    assert_played(&player, &camera, first + 70..first + 120);
}

#[test]
fn a_key_frame_in_a_slow_stream_is_not_taken_for_an_overflow() {
    let Some(site) = Site::build(Routed) else { return };
    let camera = site.socket("cam", "10.0.2.2:0");
    let player = site.socket("sta1", "10.0.1.11:5004");
    let to = "10.0.1.11:5004";
    let _protect = site.agent("ap", &format!("{PATIENT_PROTECT} --flow :5004"));
    let mut repair = site.agent("sta1", PATIENT_REPAIR);
    let first = stream(&camera, to, 0, |next| repair.has_said(" agent has ") && next > 300);
    assert_played(&player, &camera, first - 1..first);
    site.lose_media(10);
    repair.signal(Signal::STOP);
    for sequence in first..first + 40 {
        camera.send_to(&rtp(sequence, 500), to).unwrap();
    }
    repair.signal(Signal::CONT);
    stream(&camera, to, first + 40, |next| next > first + 60);
    assert_played(&player, &camera, first..first + 50);
}

#[test]
fn flows_are_chosen_by_rule_and_switched_while_running() {
    let Some(site) = Site::build(Routed) else { return };
    let name = std::fs::read_to_string("/proc/self/comm").unwrap();
    let _protect = site.agent("ap", &format!("protect --iface wlan0 --flow dst=:6000,off --flow src=10.0.2.0/24,policy=ered --app {},policy=red", name.trim()));
    let remote = site.socket("cam", "10.0.2.2:0");
    let local = site.socket("ap", "10.0.1.1:0");
    let states = |flags: &str| {
        let flows = site.status("ap", flags)["flows"].as_array().unwrap().clone();
        flows
            .iter()
            .map(|flow| {
                (flow["enabled"].as_bool().unwrap(), flow["policy"].as_str().unwrap_or("").to_string())
            })
            .collect::<Vec<_>>()
    };
    let flows = [(&local, "10.0.1.11:5004"), (&remote, "10.0.1.11:5004"), (&remote, "10.0.1.11:6000")];
    wait_until("all are listed", || {
        for _ in 0..10 {
            for (socket, to) in flows {
                socket.send_to(&[0; 100], to).unwrap();
            }
        }
        states("").len() == 3
    });
    assert_eq!(states(""), [(true, "red".into()), (true, "ered".into()), (false, "".into())]);
    assert_eq!(states(&format!("--off {}", local.local_addr().unwrap()))[0], (false, "red".into()));
    assert_eq!(states("--on 10.0.1.11:6000")[2], (true, "auto".into()));
}

#[test]
fn past_the_limit_flows_pass_unprotected_and_are_counted() {
    let Some(site) = Site::build(Routed) else { return };
    let _protect = site.agent("ap", "protect --iface wlan0 --flow 10.0.1.11");
    let camera = site.socket("cam", "10.0.2.2:0");
    let player = site.socket("sta1", "10.0.1.11:20299");
    wait_until("all have been seen", || {
        for port in 20_000..20_300 {
            camera.send_to(b"data", ("10.0.1.11", port)).unwrap();
        }
        site.status("ap", "")["interfaces"][0]["refused_flows"] == 44
    });
    assert_eq!(site.status("ap", "")["interfaces"][0]["flows"], 256);
    assert_eq!(receive(&player).0, b"data");
}

#[test]
fn packets_that_the_device_cuts_up_are_protected_one_by_one() {
    let Some(site) = Site::build(Routed) else { return };
    let camera = site.socket("ap", "10.0.1.1:0");
    let player = site.socket("sta1", "10.0.1.11:5004");
    let mut agents =
        [site.agent("ap", &format!("{PATIENT_PROTECT} --flow :5004")), site.agent("sta1", PATIENT_REPAIR)];
    let first = stream(&camera, "10.0.1.11:5004", 0, |_| have_all_met(&mut agents));
    site.lose_media(5);
    site.lose_agent_packets(5);

    let address = camera.local_addr().unwrap();
    drop(camera);
    let mut port = site.bind("ap", || UdpPort::bind(address));
    let mut burst = 0;
    wait_until("all are sent", || {
        for part in 0..8 {
            port.queue(&rtp(first + 8 * burst + part, 500), 0, player.local_addr().unwrap().into());
        }
        port.flush();
        burst += 1;
        burst == 30
    });
    let mut arrivals =
        std::iter::repeat_with(|| receive(&player).0).skip_while(|bytes| *bytes != rtp(first, 500));
    for sequence in first..first + 240 {
        assert_eq!(arrivals.next(), Some(rtp(sequence, 500)));
    }
}

#[test]
fn marking_sets_each_frames_class_and_fails_open() {
    for layout in [Routed, Bridged] {
        let Some(site) = Site::build(layout) else { return };
        let mut player = site.bind("sta1", || UdpPort::bind("10.0.1.11:5004".parse().unwrap()));
        let camera = site.socket("cam", "0.0.0.0:0");
        let mut inbox = Inbox::default();
        let mut sequence = 0u16;
        let mut protect =
            site.agent("ap", "protect --iface wlan0 --dscp key=cs5,reference=af41,disposable=cs1");
        let mut classes_become = |expected: [u8; 3]| {
            wait_until("the classes are as expected", || {
                for slice in [H264_KEY_SLICE, H264_REFERENCE_SLICE, H264_DISPOSABLE_SLICE] {
                    camera.send_to(&h264_frame(sequence, slice), "10.0.1.11:5004").unwrap();
                    sequence += 1;
                }
                player.receive(&mut inbox);
                let mut seen: Vec<_> =
                    inbox.iter().map(|packet| (packet.bytes[12], packet.class >> 2)).collect();
                seen.sort_unstable();
                seen.dedup();
                seen.into_iter().rev().map(|(_, class)| class).eq(expected)
            });
        };
        classes_become([40, 34, 8]);
        protect.signal(Signal::KILL);
        protect.finish();
        classes_become([0; 3]);
    }
}

#[test]
fn relays_serve_a_source_specific_group_on_the_chosen_interface() {
    let Some(site) = Site::build(Routed) else { return };
    let _protect = site.agent(
        "ap",
        "protect --listen 10.0.2.1:5000 --to 232.0.0.1:5004 --multicast-iface wlan0 --ttl 3 --latency 4s",
    );
    let _repair = site.agent("sta1", "repair --listen 232.0.0.1:5004 --to 127.0.0.1:5006 --multicast-iface wlan1 --multicast-source 10.0.1.1 --latency 4s");
    let camera = site.socket("cam", "10.0.2.2:0");
    let player = site.socket("sta1", "127.0.0.1:5006");
    let plain = site.socket("sta2", "0.0.0.0:5004");
    plain.join_multicast_v4(&[232, 0, 0, 1].into(), &[0; 4].into()).unwrap();
    let first = stream(&camera, "10.0.2.1:5000", 0, |_| {
        site.status("ap", "")["flows"][0]["round_trip_ms"].is_number()
    });
    site.lose_media(10);
    let stranger = site.socket("sta3", "10.0.1.13:0");
    stream(&camera, "10.0.2.1:5000", first, |next| {
        stranger.send_to(b"another source", "232.0.0.1:5004").unwrap();
        next > first + 160
    });
    for sequence in 0..first + 150 {
        assert_eq!(receive(&player).0, rtp(sequence, 500));
    }
    assert!((0..100).all(|_| !airmend_core::is_own_packet(&receive(&plain).0)));
}

#[test]
fn a_path_that_carries_less_is_named_and_the_stream_goes_on() {
    let Some(site) = Site::build(Routed) else { return };
    site.ip("ap", "link set wlan0 mtu 1300");
    let mut protect = site.agent("cam", "protect --listen 127.0.0.1:5000 --to 10.0.1.11:5002 --latency 1s");
    let _repair = site.agent("sta1", "repair --listen :5002 --to 127.0.0.1:5004 --latency 1s");
    let camera = site.socket("cam", "127.0.0.1:0");
    let player = site.socket("sta1", "127.0.0.1:5004");
    let mut sent = 0;
    wait_until("it is named", || {
        camera.send_to(&rtp(sent, 1400), "127.0.0.1:5000").unwrap();
        sent += 1;
        protect.has_said("the path carries only 1300 bytes")
    });
    camera.send_to(&rtp(sent, 1400), "127.0.0.1:5000").unwrap();
    while receive(&player).0 != rtp(sent, 1400) {}
}

#[test]
fn what_is_missing_is_named() {
    let Some(site) = Site::build(Routed).filter(|_| have(&["setpriv"])) else { return };
    let _first = site.agent("sta1", REPAIR);
    let cases = [
        ("setpriv --bounding-set -net_raw airmend protect --iface wlan1", "needs CAP_NET_RAW"),
        ("setpriv --bounding-set -net_admin airmend repair --iface wlan1", "needs CAP_NET_ADMIN"),
        ("airmend repair --iface wlan1", "another agent has wlan1"),
        ("airmend protect --iface wlan9", "no interface 'wlan9'"),
    ];
    for (line, words) in cases {
        let output = site.command("sta1", line).output().unwrap();
        assert!(
            output.status.code() == Some(1) && String::from_utf8_lossy(&output.stderr).contains(words),
            "{output:?}"
        );
    }
    let is_ok = |line: &str, check: &str| {
        parse(&site.run("ap", line))
            .as_array()
            .unwrap()
            .iter()
            .find(|finding| finding["check"] == check)
            .unwrap()["ok"]
            .clone()
    };
    assert_eq!(is_ok("airmend doctor --json", "diverting rules"), true);
    assert_eq!(is_ok("setpriv --bounding-set -net_raw airmend doctor --json", "CAP_NET_RAW"), false);
}
