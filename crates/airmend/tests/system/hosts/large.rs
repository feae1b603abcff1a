//! Datagrams that do not fit one packet, as ROS 2 sends them.

use super::*;
use crate::site::Layout::Routed;

/// One packet in twenty, in each direction and whatever it holds.
const LOSS: &str = "numgen random mod 20 == 0";

fn datagram(number: u16, len: usize) -> Vec<u8> {
    let mut bytes: Vec<u8> = (0..len).map(|at| (at / 3 + usize::from(number)) as u8).collect();
    bytes[..3].copy_from_slice(&[1, (number >> 8) as u8, number as u8]);
    bytes
}

/// Sends datagrams of this length until the agents have met, and then `count` more over a lossy link. Returns the numbers of
/// those that were played.
fn play(site: &Site, agents: &mut [Process], to: &str, player: &str, len: usize, count: u16) -> Vec<u16> {
    let any = if to.starts_with('[') { "[::]" } else { "0.0.0.0" };
    let (camera, player) =
        (site.socket("cam", &format!("{any}:0")), site.socket("sta1", &format!("{any}:{player}")));
    let (mut next, mut played) = (0, Vec::new());
    let mut step = || {
        camera.send_to(&datagram(next, len), to).unwrap();
        next += 1;
        for (bytes, _) in receive_pending(&player) {
            let number = u16::from_be_bytes([bytes[1], bytes[2]]);
            assert!(bytes == datagram(number, len), "{number} is damaged");
            played.push(number);
        }
        (next, played.last().copied())
    };
    wait_until("the agents have met", || {
        step().1 > Some(50) && agents.iter_mut().all(|agent| agent.has_said(" agent has "))
    });
    site.lose(LOSS);
    let first = step().0;
    wait_until("all have come", || step().1 >= Some(first + count));
    played
        .into_iter()
        .filter_map(|number| number.checked_sub(first))
        .filter(|&number| number < count)
        .collect()
}

#[track_caller]
fn assert_cheap(site: &Site) {
    let flow = &site.status("ap", "")["flows"][0];
    assert!((0.03..0.15).contains(&number(&flow["overhead"])), "{flow}");
}

#[test]
fn fragments_are_repaired_one_by_one_also_across_a_nat() {
    for_each([(STATION[0], false), (STATION[1], false), (STATION[0], true)], |(to, has_nat)| {
        let Some(site) = Site::build(Routed) else { return };
        let protect = if has_nat {
            masquerade(&site, "ap", "wlan0");
            site.agent("cam", "protect --iface eth0 --flow :5004 --latency 4s")
        } else {
            site.agent("ap", PROTECT)
        };
        let mut agents = [protect, site.agent("sta1", REPAIR)];
        let played = play(&site, &mut agents, to, "5004", 14_000, 400);
        assert!(played == Vec::from_iter(0..400), "{} came to {to}", played.len());
        if !has_nat {
            assert_cheap(&site);
        }
    });
}

#[test]
fn fragmented_video_is_taken_up_unasked() {
    let Some(site) = Site::build(Routed) else { return };
    let mut agent = site.agent("ap", "protect --iface wlan0");
    let (camera, mut sequence) = (site.socket("cam", "0.0.0.0:0"), 0);
    wait_until("it is", || {
        camera.send_to(&rtp(sequence, 3000), STATION[0]).unwrap();
        sequence += 1;
        agent.has_said("looking for a repair agent")
    });
}

#[test]
fn connection_tracking_at_the_viewer_brings_no_copies() {
    let Some(site) = Site::build(Routed) else { return };
    filter(&site, "sta1", "input", "ct state new,established");
    let mut agents = [site.agent("ap", PROTECT), site.agent("sta1", REPAIR)];
    let (camera, player) = (site.socket("cam", "0.0.0.0:0"), site.socket("sta1", "0.0.0.0:5004"));
    site.lose(LOSS);
    let (mut next, mut played) = (0, Vec::new());
    // nftables shows the fragments all the same. iptables cannot, and the agent says so.
    wait_until("they are repaired, or it says why not", || {
        camera.send_to(&datagram(next, if next % 2 == 0 { 5000 } else { 500 }), STATION[0]).unwrap();
        next += 1;
        played.extend(
            receive_pending(&player).iter().map(|(bytes, _)| u16::from_be_bytes([bytes[1], bytes[2]])),
        );
        let is_whole = played.len() > 300 && played[played.len() - 1] - played[played.len() - 201] == 200;
        is_whole || agents[1].has_said("joins a stream's fragments")
    });
    assert_eq!(std::collections::BTreeSet::from_iter(&played).len(), played.len());
}

#[test]
fn relays_repair_the_largest_datagrams_piece_by_piece() {
    let Some(site) = Site::build(Routed) else { return };
    let mut agents = [
        site.agent("ap", "protect --listen :5000 --to 10.0.1.11:5004 --latency 4s"),
        site.agent("sta1", "repair --listen :5004 --to 127.0.0.1:6000 --latency 4s"),
    ];
    assert_eq!(play(&site, &mut agents, "10.0.2.1:5000", "6000", 65_507, 200), Vec::from_iter(0..200));
    assert_cheap(&site);
}

/// Cyclone DDS's own tool publishes best-effort samples, and prints each second how many have come and how many were lost.
#[test]
fn the_recipe_for_ros_2_brings_samples_of_64_kb_to_1_mb_whole() {
    let _cores = take_the_cores();
    for (size, rate, judged) in [("64kB", 50, 200), ("1MB", 5, 50)] {
        let Some(site) = Site::build(crate::site::Layout::Bridged).filter(|_| have(&["ddsperf"])) else {
            return;
        };
        let mut protect = site.agent("cam", "protect --iface eth0 --flow rtps --latency 4s");
        let _repair = site.agent("sta1", REPAIR);
        let log = site.folder.path().join("samples");
        let mut subscriber = site.command("sta1", "sh -c");
        subscriber.arg(format!("CYCLONEDDS_URI='{BUFFER}' exec ddsperf -u -k all -D 120 sub >samples"));
        let _programs =
            [subscriber, site.command("cam", &format!("ddsperf -u -D 120 pub {rate}Hz size {size}"))]
                .map(Process::start);
        let counts = || {
            let text = std::fs::read_to_string(&log).unwrap_or_default();
            let after =
                |line: &str, word| line.split_once(word)?.1.split_whitespace().next()?.parse::<u32>().ok();
            text.lines()
                .rev()
                .find_map(|line| after(line, " total ").zip(after(line, " lost ")))
                .unwrap_or_default()
        };
        wait_until("samples come", || counts().0 > rate && protect.has_said(" agent has "));
        site.lose(LOSS);
        let (before, lost_before) = counts();
        wait_until("more samples have come", || counts().0 >= before + rate + judged);
        assert_eq!(counts().1, lost_before, "{size}: {}", site.status("sta1", ""));
        let status = site.status("cam", "");
        let flows = status["flows"].as_array().unwrap();
        assert!(
            flows
                .iter()
                .all(|flow| flow["enabled"] != true || !flow["name"].as_str().unwrap().ends_with(":7400")),
            "{status}"
        );
        let samples = flows.iter().max_by_key(|flow| flow["media_bps"].as_u64()).unwrap();
        assert!((0.02..0.15).contains(&number(&samples["overhead"])), "{size}: {samples}");
    }
}

/// A repaired sample comes in one burst.
const BUFFER: &str = r#"<Internal><SocketReceiveBufferSize max="8MB"/></Internal>"#;
