//! Each usual slip is named in the log, and on the first line of the status.

use std::io::Write;
use std::net::{TcpListener, TcpStream};

use super::*;
use crate::site::Layout::Routed;

const PROTECT_VIDEO: &str = "protect --iface wlan0";

/// Starts an agent, and has `traffic` go on until it says these words.
#[track_caller]
fn assert_says(site: &Site, host: &str, line: &str, words: &str, mut traffic: impl FnMut()) {
    let mut agent = site.agent(host, line);
    wait_until(&format!("'{line}' says '{words}'"), || {
        traffic();
        agent.has_said(words)
    });
    let status = site.run(host, &format!("airmend status --control {host}.sock"));
    assert!(status.lines().next().unwrap().contains(words), "{status}");
    assert_eq!(agent.times_said(words), 1);
}

/// Sends H.264 from the camera, in datagrams of at least this length.
fn video(site: &Site, to: &'static str, len: usize) -> impl FnMut() {
    let camera = site.socket("cam", "0.0.0.0:0");
    let mut sequence = 0;
    move || {
        let mut frame = h264_frame(sequence, H264_KEY_SLICE);
        frame.resize(frame.len().max(len), 7);
        camera.send_to(&frame, to).unwrap();
        sequence += 1;
    }
}

#[test]
fn slips_in_where_the_agents_run() {
    let relay = "protect --listen :5000 --to 10.0.1.11:5004";
    let cases = [
        ("ap", PROTECT_VIDEO, STATION[0], "no repair agent answers"),
        ("sta1", REPAIR, STATION[0], "no protect agent is heard"),
        ("ap", "repair --iface wlan0", STATION[0], "swapped"),
        ("sta1", "protect --iface wlan1", STATION[0], "swapped"),
        ("ap", "protect --iface lo", STATION[0], "--iface wlan0"),
        ("ap", relay, "10.0.2.1:5000", "--repair-port 7460"),
        ("ap", relay, "10.0.2.1:5001", "no media comes"),
    ];
    for_each(cases, |(host, line, to, words)| {
        let Some(site) = Site::build(Routed) else { return };
        assert_says(&site, host, line, words, video(&site, to, 1000));
    });
}

#[test]
fn large_datagrams_that_are_not_video() {
    for_each(
        [(&b"RTPS\x02\x01"[..], "--flow rtps"), (b"other", "fragmented datagrams")],
        |(start, words)| {
            let Some(site) = Site::build(Routed) else { return };
            let camera = site.socket("cam", "0.0.0.0:0");
            assert_says(&site, "ap", PROTECT_VIDEO, words, || {
                _ = camera.send_to(&[start, &[0; 3000]].concat(), STATION[0])
            });
        },
    );
}

#[test]
fn rtsp_over_tcp() {
    let Some(site) = Site::build(Routed) else { return };
    let server = site.within("cam", || TcpListener::bind("10.0.2.2:554").unwrap());
    let mut viewer = site.within("sta1", || TcpStream::connect("10.0.2.2:554").unwrap());
    let mut camera = server.accept().unwrap().0;
    std::thread::spawn(move || std::io::copy(&mut viewer, &mut std::io::sink()));
    let interleaved = [&[b'$', 0, 4, 0][..], &rtp(1, 1012)].concat().repeat(4);
    assert_says(&site, "ap", PROTECT_VIDEO, "TCP", || camera.write_all(&interleaved).unwrap());
}

#[test]
fn rtsp_over_tcp_that_loses_before_the_access_point_is_to_be_kept() {
    let Some(site) = Site::build(Routed) else { return };
    let server = site.within("sta2", || TcpListener::bind("10.0.1.12:554").unwrap());
    let mut viewer = site.within("cam", || TcpStream::connect("10.0.1.12:554").unwrap());
    let mut camera = server.accept().unwrap().0;
    camera.set_nodelay(true).unwrap();
    std::thread::spawn(move || std::io::copy(&mut viewer, &mut std::io::sink()));
    site.lose_of("tcp", "numgen random mod 20 == 0");
    let interleaved = [&[b'$', 0, 4, 0][..], &rtp(1, 1012)].concat();
    assert_says(&site, "ap", "protect --iface wire", "keep TCP, which repairs them", || {
        camera.write_all(&interleaved).unwrap()
    });
}

#[test]
fn video_inside_wireguard() {
    let Some(site) = Site::build(Routed) else { return };
    let camera = site.socket("cam", "0.0.0.0:0");
    let mut counter = 0u64;
    assert_says(&site, "ap", PROTECT_VIDEO, "WireGuard", || {
        for _ in 0..3 {
            counter += 1;
            let message = [&[4, 0, 0, 0, 1, 2, 3, 4][..], &counter.to_le_bytes(), &[0x5a; 1296]].concat();
            camera.send_to(&message, "10.0.1.11:51820").unwrap();
        }
    });
}

#[test]
fn a_clean_link_needs_no_repair_and_a_lossy_one_gets_it() {
    let Some(site) = Site::build(Routed) else { return };
    let _protect = site.agent("ap", PROTECT);
    let mut traffic = video(&site, STATION[0], 1000);
    assert_says(&site, "sta1", REPAIR, "not needed: the link loses nothing", &mut traffic);
    site.lose_media(10);
    assert_says(&site, "sta1", REPAIR, "working: lost packets are being recovered", &mut traffic);
}
