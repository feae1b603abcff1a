//! Relays that encrypt.

use crate::harness::*;
use crate::site::Layout::Routed;
use crate::site::Site;

#[test]
fn two_senders_and_their_replies_cross_a_lossy_link_to_one_port() {
    let folder = TempDir::new().unwrap();
    let flags = format!("--encrypt --latency 4s {}", key_flag(&folder, "key"));
    let (player, screen) = socket("127.0.0.1");
    let (_repair, exit) = relay("repair", "127.0.0.1", screen, &flags);
    let links = [1, 2].map(|seed| relay("link", "127.0.0.1", exit, &format!("--loss 3% --seed {seed}")));
    let protects = links.each_ref().map(|(_, link)| relay("protect", "127.0.0.1", link, &flags));
    let cameras = [(); 2].map(|()| socket("127.0.0.1").0);
    let mut played = [Vec::new(), Vec::new()];
    let mut sources = [None; 2];
    let mut sequence = 0;
    wait_until("both streams have come", || {
        for (index, (camera, (_, entry))) in cameras.iter().zip(&protects).enumerate() {
            camera.send_to(&rtp(sequence, 1459 + index), entry).unwrap();
        }
        sequence += 1;
        for (bytes, from) in receive_pending(&player) {
            played[bytes.len() - 1471].push(sequence_of(&bytes));
            sources[bytes.len() - 1471] = Some(from);
        }
        played.iter().all(|numbers| numbers.last() >= Some(&150))
    });
    for ((numbers, source), camera) in played.iter().zip(sources).zip(&cameras) {
        // The first few may be lost while the senders are being told apart.
        assert!(
            numbers.iter().copied().filter(|number| (20..150).contains(number)).eq(20..150),
            "{numbers:?}"
        );
        wait_until("a reply has come", || {
            player.send_to(b"reply", source.unwrap()).unwrap();
            receive_pending(camera).first().is_some_and(|(bytes, _)| bytes == b"reply")
        });
    }
}

#[test]
fn ends_that_differ_deliver_nothing_and_both_say_why() {
    let folder = TempDir::new().unwrap();
    let key = key_flag(&folder, "key");
    for [at_protect, at_repair] in [["--encrypt", ""], ["", "--encrypt"]] {
        let (camera, _) = socket("127.0.0.1");
        let (player, screen) = socket("127.0.0.1");
        let (repair, exit) = relay("repair", "127.0.0.1", screen, &format!("{key} {at_repair}"));
        let (protect, entry) = relay("protect", "127.0.0.1", exit, &format!("{key} {at_protect}"));
        let mut agents = [protect, repair];
        wait_until("both have said why", || {
            camera.send_to(&rtp(1, 500), entry).unwrap();
            agents.iter_mut().all(|agent| agent.has_said("only one of the two ends encrypts"))
        });
        for agent in &mut agents {
            assert_eq!(parse(&agent.stop())["diagnoses"][0]["health"], "not_working");
        }
        assert_eq!(receive_pending(&player), []);
    }
}

#[test]
fn an_encrypted_flow_refuses_to_be_switched_off() {
    let folder = TempDir::new().unwrap();
    let control = format!("--control {}", folder.path().join("control").display());
    let (_player, screen) = socket("127.0.0.1");
    let flags = format!("{} --encrypt {control}", key_flag(&folder, "key"));
    let (_protect, entry) = relay("protect", "127.0.0.1", screen, &flags);
    let output = command(&format!("airmend status {control} --off {entry}")).output().unwrap();
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains("is encrypted"));
}

#[test]
fn a_group_is_served_and_repaired() {
    let Some(site) = Site::build(Routed) else { return };
    let flags = format!("--encrypt --latency 4s {}", key_flag(&site.folder, "key"));
    let stations = ["sta1", "sta2"];
    let _repairs = stations
        .map(|host| site.agent(host, &format!("repair --listen 239.0.0.1:5002 --to 127.0.0.1:5004 {flags}")));
    let _protect = site
        .agent("ap", &format!("protect --listen :5000 --to 239.0.0.1:5002 --multicast-iface wlan0 {flags}"));
    let players = stations.map(|host| site.socket(host, "127.0.0.1:5004"));
    let camera = site.socket("cam", "0.0.0.0:0");
    let mut sequence = 0;
    let mut send_until = |what: &str, is_done: &dyn Fn(u16) -> bool| {
        wait_until(what, || {
            camera.send_to(&rtp(sequence, 500), "10.0.2.1:5000").unwrap();
            sequence += 1;
            is_done(sequence)
        });
        sequence
    };
    let first = send_until("both have reported", &|_| {
        let flow = site.status("ap", "")["flows"][0].clone();
        flow["peers"] == 2 && flow["round_trip_ms"].is_number()
    });
    site.lose("oifname sta1 udp dport 5002 udp length 563 numgen inc mod 10 == 5");
    send_until("enough are sent", &|next| next > first + 110);
    for player in &players {
        assert!((0..first + 100).all(|sequence| receive(player).0 == rtp(sequence, 500)));
    }
    assert!(count(&site.status("sta1", ""), "mended") >= 5);
}
