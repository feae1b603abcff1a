//! Standard parity follows the player's RTCP reports, in a relay and on an interface.

use std::net::{SocketAddr, UdpSocket};

use crate::harness::*;
use crate::site::Layout::{Bridged, Routed};
use crate::site::Site;

/// A receiver report that this many in 256 of the stream's packets were lost.
fn report(lost: u8) -> Vec<u8> {
    [&[0x81, 201, 0, 7][..], b"play", b"ssrc", &[lost], &[0; 19]].concat()
}

/// Keeps the stream and a report going, until the agent's status says why it acts as it does.
fn run_until(words: &str, status: impl Fn() -> Value, mut step: impl FnMut()) -> Value {
    wait_until(words, || {
        for _ in 0..4 {
            step();
        }
        status()["flows"][0]["reason"].as_str().is_some_and(|reason| reason.contains(words))
    });
    status()["flows"][0].clone()
}

#[test]
fn a_relay_hears_reports_on_its_own_port_and_on_the_one_for_rtcp() {
    let folder = TempDir::new().unwrap();
    let port = free_ports(6);
    let control = format!("--control {}/agent.sock", folder.path().display());
    let flags = format!("--format ulpfec --rtcp-listen 127.0.0.1:{} {control}", port + 5);
    let player = UdpSocket::bind(("127.0.0.1", port)).unwrap();
    let (_agent, address) = relay("protect", "127.0.0.1", player.local_addr().unwrap(), &flags);
    let camera = socket("127.0.0.1").0;
    let mut sequence = 0;
    camera.send_to(&rtp(0, 100), address).unwrap();
    let reply_to = receive(&player).1;
    let rtcp_to = SocketAddr::from(([127, 0, 0, 1], port + 5));
    let status = || parse(&run(&format!("airmend status --json {control}")));
    for (lost, to, words) in [(0, reply_to, "clean"), (64, rtcp_to, "measured loss")] {
        run_until(words, status, || {
            sequence += 1;
            camera.send_to(&rtp(sequence, 100), address).unwrap();
            player.send_to(&report(lost), to).unwrap();
        });
    }
}

#[test]
fn on_an_interface_parity_comes_from_the_camera_and_follows_the_reports() {
    for (layout, from, to) in [
        (Routed, "10.0.2.2", "10.0.1.11"),
        (Bridged, "[fd00:1::2]", "[fd00:1::11]"),
        (Bridged, "10.0.1.2", "232.0.0.1"),
    ] {
        let Some(site) = Site::build(layout) else { return };
        let camera = site.socket("cam", &format!("{from}:0"));
        let any = if to.contains(':') { "[::]" } else { "0.0.0.0" };
        let [rtcp, columns, rows] =
            [5005, 5006, 5008].map(|port| site.socket("sta1", &format!("{any}:{port}")));
        if to == "232.0.0.1" {
            let [group, own, source] = [[232, 0, 0, 1], [10, 0, 1, 11], [10, 0, 1, 2]].map(Into::into);
            for socket in [&columns, &rows] {
                rustix::net::sockopt::set_ip_add_source_membership(socket, &group, &own, &source).unwrap();
            }
        }
        let _agent = site.agent("ap", "protect --iface wlan0 --flow :5004 --format st2022-1 --matrix 4x4");
        let status = || site.status("ap", "");
        let mut sequence = 0;
        let mut step = |lost: Option<u8>| {
            sequence += 1;
            camera.send_to(&rtp(sequence, 100), format!("{to}:5004")).unwrap();
            if let Some(lost) = lost {
                rtcp.send_to(&report(lost), format!("{from}:5005")).unwrap();
            }
        };
        run_until("sized to 5%", status, || step(None));
        for _ in 0..32 {
            step(None);
        }
        for (socket, spacing) in [(&columns, 4), (&rows, 1)] {
            let (parity, sender) = receive(socket);
            let first = u16::from_be_bytes([parity[12], parity[13]]);
            let sum = (0..4).fold(0, |sum, place| sum ^ (first + spacing * place) as u8);
            assert_eq!((&parity[28..], sender.ip()), (&[sum; 100][..], camera.local_addr().unwrap().ip()));
        }

        let sent = |flow: &Value| flow["counts"]["added_packets"].as_u64().unwrap();
        let before = sent(&run_until("clean", status, || step(Some(0))));
        for _ in 0..32 {
            step(Some(0));
        }
        assert_eq!(sent(&status()["flows"][0]), before);
        let flow = run_until("measured loss", status, || step(Some(64)));
        assert!((0.2..=0.25).contains(&flow["link_loss"].as_f64().unwrap()));
        for _ in 0..32 {
            step(Some(64));
        }
        wait_until("parity is sent again", || sent(&status()["flows"][0]) > before);
    }
}

#[test]
fn parity_stays_out_of_another_flows_port() {
    for is_there_first in [true, false] {
        let Some(site) = Site::build(Routed) else { return };
        let camera = site.socket("cam", "10.0.2.2:0");
        let mut sequence = 0;
        let mut agent = site.agent("ap", "protect --iface wlan0 --flow :5004 --format ulpfec");
        wait_until("the flow is left alone", || {
            if is_there_first || agent.has_said("protecting this flow") {
                camera.send_to(b"sound", "10.0.1.11:5006").unwrap();
            }
            sequence += 1;
            camera.send_to(&rtp(sequence, 100), "10.0.1.11:5004").unwrap();
            agent.has_said("carries another flow")
        });
        assert_eq!(agent.has_said("protecting this flow"), !is_there_first);
        assert_eq!(site.status("ap", "")["interfaces"][0]["flows"], 0);
    }
}
