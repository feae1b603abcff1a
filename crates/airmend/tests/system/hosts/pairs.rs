//! A relay as the viewer of `protect --iface`, with no flag for it.

use super::*;
use crate::site::Layout::{Bridged, Routed};
use crate::site::video::LiveVideo;

fn stream_through_relay(site: &Site, to: &str) -> Stream {
    let any = if to.starts_with('[') { "[::]" } else { "0.0.0.0" };
    let (camera, player) = (site.socket("cam", &format!("{any}:0")), site.socket("sta1", "127.0.0.1:6000"));
    Stream { camera, to: to.parse().unwrap(), player, next: 0 }
}

#[test]
fn a_relay_is_repaired_by_an_interface() {
    let group = "239.0.0.1:5004";
    let cases = [
        (Routed, STATION[0], false),
        (Bridged, STATION[1], false),
        (Routed, STATION[0], true),
        (Bridged, group, false),
    ];
    for_each(cases, |(layout, to, has_key)| {
        let Some(site) = Site::build(layout) else { return };
        let key = if has_key { key_flag(&site.folder, "key") } else { String::new() };
        let listen = if to == group { group } else { ":5004" };
        let mut agents = [
            site.agent("ap", &format!("{PROTECT} {key}")),
            site.agent("sta1", &format!("repair --listen {listen} --to 127.0.0.1:6000 --latency 4s {key}")),
        ];
        let mut stream = stream_through_relay(&site, to);
        stream.run_until_met(&mut agents);
        site.lose("udp dport 5004 udp length 520 numgen inc mod 10 == 0");
        stream.run_until_whole_again();
        stream.assert_whole();
        assert!(count(&site.status("sta1", ""), "mended") > 0);
    });
}

#[test]
fn a_relay_gets_fragmented_datagrams_from_an_interface_repaired_and_in_order() {
    let Some(site) = Site::build(Routed) else { return };
    let mut agents = [
        site.agent("ap", PROTECT),
        site.agent("sta1", "repair --listen :5004 --to 127.0.0.1:6000 --latency 4s"),
    ];
    let mut stream = stream_through_relay(&site, STATION[0]);
    stream.run_until_met(&mut agents);
    stream.send_many(20);
    site.lose("ip frag-off & 0x1fff != 0 numgen inc mod 10 == 0");
    let mut played = Vec::new();
    let mut sent = 0u8;
    wait_until("all have come", || {
        stream
            .camera
            .send_to(&vec![sent.min(100) + 1; if sent.is_multiple_of(2) { 3000 } else { 100 }], stream.to)
            .unwrap();
        sent = sent.wrapping_add(1);
        played.extend(
            receive_pending(&stream.player).iter().map(|(bytes, _)| bytes[0]).filter(|&first| first < 0x80),
        );
        played.contains(&101)
    });
    assert_eq!(played[..100], Vec::from_iter(1..=100));
}

#[test]
fn a_relay_recovers_a_groups_mpeg_ts_from_an_interface() {
    let Some(site) = Site::build(Bridged) else { return };
    let _agents = [
        site.agent("ap", "protect --iface wlan0 --latency 1s"),
        site.agent("sta1", "repair --listen 239.0.0.1:5004 --to 127.0.0.1:6000 --latency 1s"),
    ];
    let _video = LiveVideo::start(&site, "mpegts", "239.0.0.1", &[]);
    site.lose_media(20);
    wait_until("much is recovered", || count(&site.status("sta1", ""), "mended") > 20);
}

#[test]
fn an_interface_leaves_a_pair_of_relays_to_each_other() {
    let Some(site) = Site::build(Routed) else { return };
    let _between = site.agent("ap", PROTECT);
    let mut agents = [
        site.agent("cam", "protect --listen :5000 --to 10.0.1.11:5004 --latency 4s"),
        site.agent("sta1", "repair --listen :5004 --to 127.0.0.1:6000 --latency 4s"),
    ];
    let mut stream = stream_through_relay(&site, "127.0.0.1:5000");
    stream.run_until_met(&mut agents);
    stream.send_many(50);
    let sent_between = || count(&site.status("ap", ""), "repair_symbols");
    let before = sent_between();
    site.lose("udp dport 5004 udp length 520 numgen inc mod 10 == 0");
    stream.assert_whole();
    assert_eq!(sent_between(), before);
}
