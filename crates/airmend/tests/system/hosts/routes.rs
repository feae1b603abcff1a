//! Packets that were held, marked or recovered take the way that they would have taken.

use super::*;
use crate::site::Layout::{Bridged, Routed};

/// One class is set by a rule in the kernel, and several by diverting.
const MARKINGS: [&str; 2] = ["af41", "key=cs5,reference=af41"];

fn marking(classes: &str) -> String {
    format!("{PROTECT} --dscp {classes}")
}

#[test]
fn video_bound_to_the_radio_does_not_leave_by_the_default_route() {
    for_each(MARKINGS, |classes| {
        let Some(site) = Site::build(Routed) else { return };
        put_behind_station(&site);
        site.ip("ap", "route delete 10.0.3.0/24");
        site.ip("ap", "route add default via 10.0.2.2 metric 1");
        site.ip("ap", "route add default via 10.0.1.11 metric 2");
        site.run("ap", "sysctl -qw net.ipv4.conf.all.rp_filter=2");
        let mut stream = Stream::new(&site, "ap", "sta2", BEHIND_STATION[0]);
        socket2::SockRef::from(&stream.camera).bind_device(Some(b"wlan0")).unwrap();
        let mut agents = [site.agent("ap", &marking(classes)), site.agent("sta1", REPAIR)];
        stream.run_until_met(&mut agents);
        site.lose_media(10);
        stream.assert_whole();
    });
}

#[test]
fn marking_on_a_host_that_masquerades_keeps_the_source_port() {
    for_each(MARKINGS.into_iter().flat_map(|classes| STATION.map(|to| (classes, to))), |(classes, to)| {
        let Some(site) = Site::build(Routed) else { return };
        masquerade(&site, "ap", "wlan0");
        let mut stream = Stream::new(&site, "cam", "sta1", to);
        stream.run_until("one has come", || true);
        let source = receive(&stream.player).1;
        let mut agents = [site.agent("ap", &marking(classes)), site.agent("sta1", REPAIR)];
        stream.run_until_met(&mut agents);
        site.lose_media(10);
        stream.assert_whole();
        assert_eq!(receive(&stream.player).1, source);
    });
}

#[test]
fn video_to_the_subnets_broadcast_address_is_repaired() {
    let cases = [
        (Bridged, "cam", PROTECT.into()),
        (Routed, "ap", marking(MARKINGS[0])),
        (Routed, "ap", marking(MARKINGS[1])),
    ];
    for_each(cases, |(layout, camera, protect)| {
        let Some(site) = Site::build(layout) else { return };
        let mut stream = Stream::new(&site, camera, "sta1", "10.0.1.255:5004");
        stream.camera.set_broadcast(true).unwrap();
        let mut agents = [site.agent("ap", &protect), site.agent("sta1", REPAIR)];
        stream.run_until_met(&mut agents);
        stream.run_until("a round trip is known", || {
            site.status("ap", "")["flows"][0]["round_trip_ms"].is_number()
        });
        site.lose_media(10);
        stream.assert_whole();
    });
}

#[test]
fn a_relay_sends_to_a_broadcast_address() {
    let Some(site) = Site::build(Routed) else { return };
    let mut stream = Stream::new(&site, "cam", "sta1", "10.0.2.1:5000");
    let _protect = site.agent("ap", "protect --listen 10.0.2.1:5000 --to 10.0.1.255:5004");
    stream.assert_whole();
}

#[test]
fn marking_does_not_double_multicast_that_is_looped_back() {
    for_each(MARKINGS, |classes| {
        let Some(site) = Site::build(Routed) else { return };
        site.ip("ap", "route add 239.0.0.0/8 dev wlan0");
        let mut stream = Stream::new(&site, "ap", "ap", "239.0.0.1:5004");
        stream.player.join_multicast_v4(&[239, 0, 0, 1].into(), &[0; 4].into()).unwrap();
        let mut agents = [site.agent("ap", &marking(classes)), site.agent("sta1", REPAIR)];
        stream.run_until_met(&mut agents);
        stream.assert_whole();
    });
}

#[test]
fn held_and_recovered_packets_are_fragmented_for_a_smaller_next_hop() {
    let Some(site) = Site::build(Routed) else { return };
    put_behind_station(&site);
    site.ip("sta1", "link set lan mtu 400");
    site.run("cam", "sysctl -qw net.ipv4.ip_no_pmtu_disc=1");
    let mut stream = Stream::new(&site, "cam", "sta2", BEHIND_STATION[0]);
    let mut agents = [site.agent("ap", PROTECT), site.agent("sta1", REPAIR)];
    stream.run_until_met(&mut agents);
    site.lose_media(10);
    stream.assert_whole();
}
