//! Relays with a second path, on real interfaces.

use std::net::SocketAddr;

use serde_json::Value;

use crate::harness::*;
use crate::site::Layout::Routed;
use crate::site::Site;
use crate::site::video::{GOP, LiveVideo};

/// A busy machine can hold up an agent for a second.
const REPAIR: &str = "repair --listen :5002 --to 127.0.0.1:5004 --latency 4s";
const PROTECT: &str = "protect --listen :5004 --to 10.0.1.11:5002 --latency 4s";

/// Joins the access point to the station by a second link, as a modem would.
fn plug_in_modem(site: &Site, number: u8) {
    site.cable(("ap", "wwan0"), ("sta1", "wwan1"));
    site.address("ap", "wwan0", 4, number, false);
    site.address("sta1", "wwan1", 4, 2, false);
}

#[track_caller]
fn wait_for_states(site: &Site, wanted: [&str; 2]) {
    wait_until(&format!("the paths are {wanted:?}"), || {
        let paths = site.status("ap", "")["flows"][0]["paths"].clone();
        [0, 1].map(|index| &paths[index]["state"]) == wanted
    });
}

#[test]
fn every_frame_is_decoded_while_each_link_is_down_in_turn() {
    let Some(site) = Site::build(Routed) else { return };
    let key = key_flag(&site.folder, "key");
    plug_in_modem(&site, 1);
    let _repair = site.agent("sta1", &format!("{REPAIR} {key} --encrypt"));
    let _protect =
        site.agent("ap", &format!("{PROTECT} {key} --encrypt --path [fd00:4::2]:5002,iface=wwan0"));
    let video = LiveVideo::start(&site, "mpegts", "10.0.2.1", &["sta1"]);
    for (device, states) in [("wlan0", ["down", "active"]), ("wwan0", ["active", "down"])] {
        wait_for_states(&site, ["active", "standby"]);
        site.ip("ap", &format!("link set dev {device} down"));
        wait_for_states(&site, states);
        video.wait_for_frames(GOP);
        site.ip("ap", &format!("link set dev {device} up"));
    }
    assert!(video.is_exact("sta1"));
}

#[test]
fn a_path_keeps_to_its_interface_as_that_comes_goes_and_changes_its_address() {
    let Some(site) = Site::build(Routed) else { return };
    let _repair = site.agent("sta1", REPAIR);
    // The routes would take this address by the radio too.
    let mut protect = site.agent("ap", &format!("{PROTECT} --path 10.0.1.11:5002,iface=wwan0"));
    let video = LiveVideo::start(&site, "rtp", "10.0.2.1", &["sta1"]);
    protect.wait_for("there is no interface wwan0");
    for number in [1, 77] {
        plug_in_modem(&site, number);
        site.run("ap", "sysctl -qw net.ipv4.conf.all.rp_filter=2");
        wait_for_states(&site, ["active", "standby"]);
        site.ip("air", "link set dev ap nomaster");
        wait_for_states(&site, ["down", "active"]);
        let seen = site.status("sta1", "")["flows"][0]["paths"][1]["name"].to_string();
        assert!(seen.contains(&format!("10.0.4.{number}:")), "{seen}");
        site.ip("air", "link set dev ap master br0");
        wait_for_states(&site, ["active", "standby"]);
        site.ip("ap", "link delete wwan0");
        wait_for_states(&site, ["active", "down"]);
    }
    video.wait_for_frames(GOP);
    assert!(video.is_exact("sta1"));
}

#[test]
fn status_and_metrics_show_each_path_and_replies_come_back() {
    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket("127.0.0.1");
    let (_repair, exit) = relay("repair", "127.0.0.1", screen, "");
    let (_link, second) = relay("link", "127.0.0.1", exit, "--delay 10ms");
    let (mut protect, entry) =
        relay("protect", "127.0.0.1", exit, &format!("--status 0 --path {second},role=copy"));
    let server = status_server(&mut protect);
    let mut sequence = 0;
    wait_until("the copy carries the stream", || {
        camera.send_to(&rtp(sequence, 500), entry).unwrap();
        sequence += 1;
        get_status(server)["flows"][0]["paths"][1]["state"] == "active"
    });
    let path = get_status(server)["flows"][0]["paths"][1].clone();
    assert!(
        path["role"] == "copy"
            && number(&path["round_trip_ms"]) >= 19.0
            && number(&path["sent_bytes"]) > 500.0,
        "{path}"
    );
    let metrics = get(server, "/metrics");
    for name in ["up", "round_trip_seconds", "loss_ratio", "sent_bytes_total", "received_bytes_total"] {
        assert_eq!(
            metrics.lines().filter(|line| line.starts_with(&format!("airmend_path_{name}{{"))).count(),
            2,
            "{name}"
        );
    }

    let relay = receive(&player).1;
    for reply in ["one", "two"] {
        player.send_to(reply.as_bytes(), relay).unwrap();
        assert_eq!(receive(&camera).0, reply.as_bytes());
    }
}

/// Sends a packet each time that it looks at the status, until that is as wanted. Returns how many it sent.
fn stream_until(protect: &mut Process, entry: SocketAddr, is_wanted: impl Fn(&Value) -> bool) -> u16 {
    let (camera, _) = socket("127.0.0.1");
    let server = status_server(protect);
    let mut sent = 0;
    wait_until("the status is as wanted", || {
        camera.send_to(&rtp(sent, 500), entry).unwrap();
        sent += 1;
        is_wanted(&get_status(server))
    });
    sent
}

#[test]
fn a_further_path_that_is_heard_before_the_first_answers_is_no_second_sender() {
    let (_player, screen) = socket("127.0.0.1");
    let (mut repair, exit) = relay("repair", "127.0.0.1", screen, "--latency 4s");
    let (_link, first) = relay("link", "127.0.0.1", exit, "--delay 70ms");
    let (mut protect, entry) =
        relay("protect", "127.0.0.1", first, &format!("--latency 4s --status 0 --path {exit}"));
    stream_until(&mut protect, entry, |status| {
        (0..2).all(|index| status["flows"][0]["paths"][index]["round_trip_ms"].is_number())
    });
    let flows = parse(&repair.stop())["flows"].clone();
    assert_eq!([&flows, &flows[0]["paths"]].map(|list| list.as_array().unwrap().len()), [1, 2], "{flows}");
}

#[test]
fn a_path_to_another_agent_or_to_an_unknown_host_is_down_and_the_status_says_why() {
    let (_neighbour, other_screen) = socket("127.0.0.1");
    let (_other, other_exit) = relay("repair", "127.0.0.1", other_screen, "");
    for (path, cause) in [
        (format!("{other_exit},role=share"), "leads to another repair agent"),
        ("nowhere.invalid:5002".into(), "nowhere.invalid:5002 is down (its host cannot be found)"),
    ] {
        let (player, screen) = socket("127.0.0.1");
        let (_repair, exit) = relay("repair", "127.0.0.1", screen, "--latency 4s");
        let flags = format!("--latency 4s --status 0 --path {path}");
        let (mut protect, entry) = relay("protect", "127.0.0.1", exit, &flags);
        let sent =
            stream_until(&mut protect, entry, |status| status["diagnoses"].to_string().contains(cause));
        for sequence in 0..sent {
            assert_eq!(sequence_of(&receive(&player).0), sequence);
        }
    }
}

#[test]
fn a_path_that_cannot_work_is_refused_with_its_cause() {
    for (flags, cause) in [
        ("--to 127.0.0.1:2 --path 127.0.0.1:1", "--path 127.0.0.1:1 is the port that we listen on"),
        ("--to 239.0.0.1:2 --path 127.0.0.1:3", "cannot serve a group"),
        ("--to 127.0.0.1:2 --path a:1 --path a:2 --path a:3 --path a:4", "at most 3 times"),
        ("--to 127.0.0.1:2 --path 127.0.0.1:3 --format ulpfec", "native for a key, for further paths"),
        ("--to 127.0.0.1:2 --encrypt", "--key-file"),
    ] {
        let output = command(&format!("airmend protect --listen 127.0.0.1:1 {flags}")).output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && message.contains(cause), "{flags}: {message}");
    }
}

#[test]
fn the_simulator_takes_a_second_link() {
    let line = "airmend sim --json --seconds 10 --outage 400ms/2s --policy none,auto --path rate=15Mbit,delay=25ms --encrypt";
    let rows = parse(&run(line));
    let [bare, auto] = [0, 1].map(|row| &rows[row]);
    assert!(number(&bare["decodable_frames"]) < 0.8 && bare["further_path_bytes"].is_null(), "{rows}");
    assert!(
        number(&auto["decodable_frames"]) > 0.99 && (0.1..0.4).contains(&number(&auto["further_path_bytes"])),
        "{rows}"
    );
}
