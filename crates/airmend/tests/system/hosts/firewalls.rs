//! Firewalls and NAT, on either side.

use super::*;
use crate::site::Layout::{Bridged, Routed};

#[test]
fn nothing_gets_past_a_firewall_that_is_shut_to_the_stream() {
    let cases = STATION.map(|to| (to, "sta1", "input")).into_iter();
    for_each(cases.chain(BEHIND_STATION.map(|to| (to, "sta2", "forward"))), |(to, player, hook)| {
        let Some(site) = Site::build(Routed) else { return };
        put_behind_station(&site);
        filter(&site, "sta1", hook, "udp dport 7460");
        let mut stream = Stream::new(&site, "cam", player, to);
        let mut agents = [site.agent("ap", PROTECT), site.agent("sta1", REPAIR)];
        stream.run_until_met(&mut agents);
        site.lose_media(10);
        stream.send_many(JUDGED);
        stream.run_until("some were recovered", || count(&site.status("sta1", ""), "mended") >= 5);
        agents[1].stop();
        assert_eq!(stream.played(), [0u16; 0], "{to}");
    });
}

#[test]
fn reports_get_into_a_host_that_lets_in_only_replies() {
    for_each(STATION.into_iter().flat_map(|to| [(to, "cam"), (to, "ap")]), |(to, camera)| {
        let Some(site) = Site::build(Routed) else { return };
        filter(&site, "ap", "input", "ct state established,related");
        let mut stream = Stream::new(&site, camera, "sta1", to);
        let mut agents = [site.agent("ap", PROTECT), site.agent("sta1", REPAIR)];
        stream.run_until_met(&mut agents);
        site.lose_media(10);
        stream.assert_whole();
    });
}

#[test]
fn rules_come_back_after_a_flush() {
    for_each([(Routed, STATION[0]), (Bridged, STATION[1])], |(layout, to)| {
        let Some(site) = Site::build(layout) else { return };
        let mut stream = Stream::new(&site, "cam", "sta1", to);
        let mut agents = [site.agent("ap", PROTECT), site.agent("sta1", REPAIR)];
        stream.run_until_met(&mut agents);
        site.lose_media(10);
        site.run("sta1", "nft flush ruleset");
        for program in ["iptables", "ip6tables"] {
            site.run("sta1", &format!("{program} -t raw -F"));
        }
        stream.run_until("it is noticed", || agents[1].has_said("they are back"));
        stream.run_until_whole_again();
    });
}

#[test]
fn agents_meet_through_a_nat_on_the_cameras_side() {
    for_each(STATION, |to| {
        let Some(site) = Site::build(Routed) else { return };
        masquerade(&site, "ap", "wlan0");
        let mut stream = Stream::new(&site, "cam", "sta1", to);
        let mut agents = [site.agent("cam", &PROTECT.replace("wlan0", "eth0")), site.agent("sta1", REPAIR)];
        stream.run_until_met(&mut agents);
        site.lose_media(10);
        stream.assert_whole();
    });
}

#[test]
fn agents_meet_through_a_nat_that_the_viewer_has_opened() {
    for_each(["10.0.2.2", "[fd00:2::2]"].into_iter().zip(STATION), |(camera, to)| {
        let Some(site) = Site::build(Routed) else { return };
        masquerade(&site, "ap", "wire");
        filter(&site, "ap", "forward", "iifname wlan0 accept\nct state established");
        let mut stream = Stream::new(&site, "cam", "sta1", to);
        let port = stream.camera.local_addr().unwrap().port();
        stream.player.send_to(b"play", format!("{camera}:{port}")).unwrap();
        stream.to = receive(&stream.camera).1;
        let mut agents = [site.agent("cam", &PROTECT.replace("wlan0", "eth0")), site.agent("sta1", REPAIR)];
        stream.run_until_met(&mut agents);
        site.lose_media(10);
        stream.assert_whole();
    });
}

#[test]
fn doctor_finds_a_firewall_and_a_nat() {
    let Some(site) = Site::build(Routed) else { return };
    let verdicts = || {
        let findings = parse(&site.run("ap", "airmend doctor --json"));
        let findings = findings.as_array().unwrap();
        ["firewall", "NAT", "flow offloading"]
            .map(|check| findings.iter().find(|finding| finding["check"] == check).unwrap()["ok"].as_bool())
    };
    assert_eq!(verdicts(), [Some(true); 3]);
    site.run("ap", "iptables -P FORWARD DROP");
    masquerade(&site, "ap", "wlan0");
    assert_eq!(verdicts(), [Some(false), Some(false), Some(true)]);
}

#[test]
#[ignore = "it needs a kernel with flowtables; lab/hosts.sh runs it"]
fn an_offloaded_flow_is_named_and_not_doubled() {
    let Some(site) = Site::build(Routed) else { return };
    put_behind_station(&site);
    let mut stream = Stream::new(&site, "cam", "sta2", BEHIND_STATION[0]);
    let mut agents = [site.agent("ap", PROTECT), site.agent("sta1", REPAIR)];
    stream.run_until_met(&mut agents);
    let offload = "flowtable fast { hook ingress priority 0; devices = { wlan1, lan }; }
        chain forward { type filter hook forward priority 0; meta l4proto udp flow add @fast; }";
    load_rules(&site, "sta1", &format!("table inet host {{\n{offload}\n}}\n"));
    assert!(site.run("sta1", "airmend doctor").contains("no  flow offloading"));
    stream.run_until("it is named", || agents[1].has_said("flow offloading is in the way"));
    stream.assert_whole();
}

#[test]
#[ignore = "it needs a kernel with br_netfilter and physdev; lab/hosts.sh runs it"]
fn doctors_advice_keeps_a_bridge_open_whose_forwarding_policy_is_drop() {
    let Some(site) = Site::build(Bridged) else { return };
    let set_bridge_filter =
        |value| site.run("ap", &format!("sysctl -qw net.bridge.bridge-nf-call-iptables={value}"));
    set_bridge_filter(0);
    site.run("ap", "iptables -P FORWARD DROP");
    // With no nftables, the advice is for br_netfilter.
    std::os::unix::fs::symlink("/bin/false", site.folder.path().join("nft")).unwrap();
    let advice = site.run("ap", &format!("env PATH=.:/usr/sbin {AIRMEND} doctor"));
    let rule = advice.split_once("ip6tables: ").unwrap().1.split_once(')').unwrap().0;
    let mut stream = Stream::new(&site, "cam", "sta1", STATION[0]);
    stream.assert_whole();

    set_bridge_filter(1);
    let cut = stream.send_many(20);
    site.run("ap", &format!("iptables {rule}"));
    assert!(!stream.played().iter().any(|number| cut.contains(number)));
    stream.assert_whole();
}
