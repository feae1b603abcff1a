//! A flow that starts between running agents has its first key frame repaired.

use super::*;
use crate::site::Layout::{Bridged, Routed};

const KEY_FRAME: u16 = 40;

/// A hello that a busy machine delays by over 40 ms comes too late, so a few flows may go without. With no agents, none
/// is whole.
const FLOWS: u16 = 10;
const WHOLE_FLOWS: usize = 6;

/// Whether the player gets all of a new camera's first packets, though the air drops the first and each tenth.
fn is_start_whole(site: &Site, to: &str, player: &UdpSocket, flow: u16) -> bool {
    let camera = site.socket("cam", if to.starts_with('[') { "[::]:0" } else { "0.0.0.0:0" });
    let frame = |sequence| {
        let mut frame =
            h264_frame(sequence, if sequence < KEY_FRAME { H264_KEY_SLICE } else { H264_REFERENCE_SLICE });
        frame[8..10].copy_from_slice(&flow.to_be_bytes());
        frame
    };
    let sent: Vec<_> = (0..KEY_FRAME + 10).map(frame).collect();
    for frame in &sent {
        camera.send_to(frame, to).unwrap();
    }
    let mut played = Vec::new();
    while played.last() != sent.last() {
        played.push(receive(player).0);
    }
    played == sent
}

#[test]
fn on_an_interface() {
    for (layout, to) in [(Routed, STATION[0]), (Bridged, STATION[1])] {
        let Some(site) = Site::build(layout) else { return };
        let mut stream = Stream::new(&site, "cam", "sta1", to);
        // Neighbours are found first, as they are by a viewer's request.
        stream.send();
        receive(&stream.player);
        let _agents = [site.agent("ap", "protect --iface wlan0 --latency 1s"), site.agent("sta1", REPAIR)];
        site.lose("udp dport 5004 @th,80,16 { 0, 10, 20, 30 }");
        let whole = (0..FLOWS).filter(|&flow| is_start_whole(&site, to, &stream.player, flow)).count();
        assert!(whole >= WHOLE_FLOWS, "{whole} of {FLOWS} to {to}");
    }
}

#[test]
fn through_relays_for_each_new_stream() {
    let Some(site) = Site::build(Routed) else { return };
    let player = site.socket("sta1", "127.0.0.1:5004");
    let _agents = [
        site.agent("ap", "protect --listen :5000 --to 10.0.1.11:5002 --repair-port 7460 --latency 1s"),
        site.agent("sta1", "repair --listen :5002 --to 127.0.0.1:5004 --repair-port 7460 --latency 1s"),
    ];
    site.lose("udp dport 5002 @th,80,16 { 0, 10, 20, 30 }");
    // A flow has at most eight RTP streams at a time.
    let whole = (0..8).filter(|&flow| is_start_whole(&site, "10.0.2.1:5000", &player, flow)).count();
    assert!(whole >= WHOLE_FLOWS, "{whole} of 8");
}
