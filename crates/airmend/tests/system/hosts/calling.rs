//! Viewers that call in from behind NATs, and the recipes that build on that and on ranges of ports.

use std::fs;

use super::*;
use crate::site::Layout::Routed;
use crate::site::video::{GOP, LiveVideo};

/// A busy machine can hold up an agent for a second.
const PATIENT: &str = "--latency 4s";

fn with_key(site: &Site, name: &str) -> String {
    format!("{} {PATIENT}", key_flag(&site.folder, name))
}

fn start(site: &Site, host: &str, line: &str) -> Process {
    let mut process = Process::start(site.command(host, &format!("airmend {line} --json")));
    process.wait_for(" -> ");
    process
}

#[test]
fn two_viewers_decode_every_frame_beside_a_slow_one_and_one_with_another_key() {
    let Some(site) = Site::build(Routed) else { return };
    masquerade(&site, "ap", "wire");
    // The camera cannot reach a station unless that has called.
    site.ip("cam", "route delete default");
    site.lose("numgen random mod 10 == 0");
    let key = with_key(&site, "site.key");
    let _robot = site.agent("cam", &format!("protect --listen 127.0.0.1:5004 --serve :7000 --shed {key}"));
    let call = |host, from, key| site.agent(host, &format!("repair --from {from} --to 127.0.0.1:5004 {key}"));
    let _slow_link =
        start(&site, "sta3", "link --listen 127.0.0.1:7000 --to 10.0.2.2:7000 --rate 400kbit --queue 1000");
    let other_key = with_key(&site, "other.key");
    let _viewers = [
        call("sta1", "10.0.2.2:7000", &key),
        call("sta2", "10.0.2.2:7000", &key),
        call("sta3", "127.0.0.1:7000", &key.replace(PATIENT, "--latency 200ms")),
        call("ap", "10.0.2.2:7000", &other_key),
    ];
    wait_until("three have called", || site.status("cam", "")["servers"][0]["viewers"] == 3);

    let video = LiveVideo::start(&site, "rtp", "127.0.0.1", &["sta1", "sta2"]);
    video.wait_for_frames(5 * GOP);
    let status = site.status("cam", "");
    assert!(video.is_exact("sta1") && video.is_exact("sta2"), "{status}");
    let flows = status["flows"].as_array().unwrap();
    let shed: Vec<_> = flows.iter().map(|flow| number(&flow["counts"]["shed_frames"]) > 0.0).collect();
    assert_eq!(shed.iter().filter(|&&has_shed| has_shed).count(), 1, "{status}");
    assert!(flows.iter().all(|flow| flow["viewer"].as_str().unwrap().starts_with("10.0.2.1:")), "{status}");
    let stranger = site.status("ap", "");
    assert_eq!(count(&stranger, "received"), 0);
    assert!(stranger["diagnoses"][0]["cause"].as_str().unwrap().contains("another key"), "{stranger}");
}

#[test]
fn the_robot_of_the_recipe_keeps_its_cameras_and_its_joystick_while_the_wifi_is_cut() {
    let Some(site) = Site::build(Routed) else { return };
    site.cable(("cam", "wwan0"), ("sta1", "wan"));
    site.address("cam", "wwan0", 9, 2, false);
    site.address("sta1", "wan", 9, 1, false);
    let recipe = include_str!("../../../../../recipes/robot.toml");
    let recipe = recipe.replace("operator.lan", "10.0.1.11").replace("operator.example.org", "10.0.9.1");
    fs::write(
        site.folder.path().join("robot.toml"),
        format!("control = \"cam.sock\"\n{recipe}latency = \"1s\"\n"),
    )
    .unwrap();
    let key = key_flag(&site.folder, "site.key");
    let _operator = site.agent(
        "sta1",
        &format!("repair --listen :7000 --to 127.0.0.1:5004-5006 {key} --encrypt --latency 1s"),
    );
    let _robot = start(&site, "cam", "run robot.toml");

    let (autopilot, joystick) = (site.socket("cam", "127.0.0.1:0"), site.socket("sta1", "127.0.0.1:5006"));
    let (mut sent, mut commands) = (0u16, Vec::new());
    let mut fly_until = |what, is_so: &mut dyn FnMut(u16) -> bool| {
        wait_until(what, || {
            autopilot.send_to(format!("altitude {sent}").as_bytes(), "127.0.0.1:5006").unwrap();
            for (_, from) in receive_pending(&joystick) {
                joystick.send_to(&sent.to_be_bytes(), from).unwrap();
                sent += 1;
            }
            commands.extend(
                receive_pending(&autopilot).iter().map(|(bytes, _)| u16::from_be_bytes([bytes[0], bytes[1]])),
            );
            is_so(sent)
        });
    };
    fly_until("the modem is ready", &mut |_| {
        site.status("cam", "")["flows"][0]["paths"][1]["state"] == "standby"
    });
    site.lose("numgen random mod 20 == 0");
    let cameras =
        [5004, 5005].map(|port| LiveVideo::on_port(&site, "mpegts", ("127.0.0.1", port), &["sta1"]));
    let shown = || cameras.iter().map(|camera| camera.shown("sta1").len()).min().unwrap();
    fly_until("the cameras run", &mut |_| shown() > GOP);
    let cut_at = shown();
    site.lose("");
    fly_until("two seconds have been shown", &mut |_| shown() > cut_at + 2 * GOP);
    site.run("air", "nft flush ruleset");
    let mut last = 0;
    fly_until("the Wi-Fi is back", &mut |sent| {
        last = sent;
        shown() > cut_at + 4 * GOP
    });

    assert!(cameras.iter().all(|camera| camera.is_exact("sta1")), "{}", site.status("sta1", ""));
    commands.extend(
        receive_pending(&autopilot).iter().map(|(bytes, _)| u16::from_be_bytes([bytes[0], bytes[1]])),
    );
    assert_eq!(commands, Vec::from_iter(0..commands.len() as u16));
    assert!(last > 300 && commands.len() + 50 > last.into(), "{} of {last}", commands.len());
}

#[test]
fn a_server_joins_two_ends_behind_nats_and_a_new_viewer_has_the_camera_asked_for_a_key_frame() {
    let Some(site) = Site::build(Routed) else { return };
    masquerade(&site, "ap", "wlan0");
    put_behind_station(&site);
    masquerade(&site, "sta1", "wlan1");
    site.ip("sta3", "route delete default");
    site.lose("numgen random mod 20 == 0");
    let key = with_key(&site, "site.key");
    // The camera takes its orders on another port than it sends from, so the robot's agent must read the request.
    let orders = site.socket("cam", "127.0.0.1:5009");
    let _agents = [
        start(&site, "sta3", &format!("repair --listen :7000 --to 127.0.0.1:6000 --encrypt {key}")),
        site.agent("sta3", &format!("protect --listen 127.0.0.1:6000 --serve :7001 --encoder rtcp {key}")),
        site.agent(
            "cam",
            &format!(
                "protect --listen :5004 --to 10.0.1.13:7000 --encrypt --encoder rtcp=127.0.0.1:5009 {key}"
            ),
        ),
    ];
    let stations = ["sta2"];
    let video = LiveVideo::start(&site, "rtp", "127.0.0.1", &stations);
    wait_until("the server has the stream", || {
        site.status("sta3", "")["diagnoses"][0]["cause"] == "no viewer has called"
    });
    assert_eq!(count(&site.status("cam", ""), "key_frame_requests"), 0);

    let _viewer = site.agent("sta2", &format!("repair --from 10.0.1.13:7001 --to 127.0.0.1:5004 {key}"));
    let asks_for_key_frame = |rtcp: &[u8]| rtcp.windows(2).any(|header| header == [0x81, 206]);
    while !asks_for_key_frame(&receive(&orders).0) {}
    wait_until("the picture is whole", || video.has_exact_run("sta2", 0, 2 * GOP));
}

#[test]
fn each_player_gets_the_ports_that_it_was_given_and_a_port_that_none_has_is_named() {
    let [listen, first, second] = [3, 2, 1].map(free_ports);
    let players = [first, first + 1, second].map(|port| UdpSocket::bind(("127.0.0.1", port)).unwrap());
    let outputs =
        format!("udp://127.0.0.1:{first}-{} --to rtp://127.0.0.1:{second}?pkt_size=1200", first + 1);
    let (mut repair, exit) = relay("repair", "127.0.0.1", outputs, "");
    let mut protect = Process::start(command(&format!(
        "airmend protect --listen udp://@127.0.0.1:{listen}-{} --to {exit}",
        listen + 2
    )));
    protect.wait_for(" -> ");
    let camera = socket("127.0.0.1").0;
    for port in [2, 1, 0] {
        camera.send_to(format!("port {port}").as_bytes(), ("127.0.0.1", listen + port)).unwrap();
    }
    for (player, port) in players.iter().zip([0, 1, 0]) {
        player.set_read_timeout(Some(PATIENCE)).unwrap();
        let (bytes, from) = receive(player);
        assert_eq!(bytes, format!("port {port}").as_bytes());
        player.send_to(b"seen", from).unwrap();
        assert_eq!(receive(&camera), (b"seen".to_vec(), ([127, 0, 0, 1], listen + port).into()));
    }
    assert!(repair.stop().contains("protect carries 3 ports or more"));
}

#[test]
fn flags_that_cannot_work_together_are_refused_with_their_cure() {
    let folder = folder(&[("k", &"1".repeat(64))]);
    for (line, named) in [
        ("protect --listen :1 --serve :2", "--key-file"),
        ("repair --from a:1 --to 127.0.0.1:2", "--key-file"),
        ("protect --listen :0 --serve :0 --key-file k --path 127.0.0.1:3", "give it to 'airmend repair'"),
        ("protect --from 127.0.0.1:1 --to 127.0.0.1:2 --key-file k", "takes --serve"),
        ("repair --listen :0 --serve :0 --key-file k", "takes --from"),
        ("protect --listen :0 --to 127.0.0.1:2 --to 127.0.0.1:3", "use --serve"),
        ("protect --listen :5000-5064 --to 127.0.0.1:2", "at most 64"),
        ("protect --listen :5000-5001 --to 127.0.0.1:2-3", "one port at protect"),
        ("protect --listen :5000-5003 --to 127.0.0.1:5002", "would loop"),
        ("protect --listen :5000-5001 --to 127.0.0.1:2 --format rist", "a range of ports"),
        ("repair --listen :5000-5001 --to 127.0.0.1:2", "one port at repair"),
        ("repair --listen :0 --to 127.0.0.1:2-3 --to 127.0.0.1:3", "twice"),
        ("repair --listen :0 --to srt://127.0.0.1:2", "the recipe 'SRT'"),
    ] {
        let output = command(&format!("airmend {line}")).current_dir(folder.path()).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.code() == Some(2) && said.contains(named), "{line}: {said}");
    }
}
