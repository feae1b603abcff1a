//! The recipes for SRT, with `srt-live-transmit`.

use std::net::SocketAddr;

use crate::harness::*;

const PACKETS: u32 = 1500;

/// A pair of relays across a link that loses 15% in bursts. Returns where they take a stream for `to`.
fn lossy_pair(to: u16) -> (Vec<Process>, SocketAddr) {
    // A busy machine can hold up an agent for a second.
    let (repair, exit) = relay("repair", "127.0.0.1", format!("127.0.0.1:{to}"), "--latency 1s");
    let (link, air) = relay("link", "127.0.0.1", exit, "--loss 15% --burst 4 --delay 2ms");
    let (protect, entrance) = relay("protect", "127.0.0.1", air, "--latency 1s");
    (vec![repair, link, protect], entrance)
}

fn transmit(from: &str, to: &str) -> Process {
    Process::start(command(&format!("srt-live-transmit -q {from} {to}")))
}

/// Sends numbered datagrams until the way is open, and asserts that those from then on come whole.
fn assert_whole(entrance: u16, player: &std::net::UdpSocket) {
    let camera = socket("127.0.0.1").0;
    let datagram = |number: u32| number.to_be_bytes().repeat(329);
    let (mut sent, mut played) = (0, Vec::new());
    wait_until("enough has been played", || {
        for _ in 0..4 {
            camera.send_to(&datagram(sent), ("127.0.0.1", entrance)).unwrap();
            sent += 1;
        }
        played.extend(receive_pending(player).into_iter().map(|(bytes, _)| bytes));
        played.len() > PACKETS as usize
    });
    let first = u32::from_be_bytes(*played[0].first_chunk().unwrap());
    assert_eq!(played.iter().zip(first..).position(|(bytes, number)| *bytes != datagram(number)), None);
}

#[test]
fn srt_is_carried_inside_a_pair_of_relays() {
    if !have(&["srt-live-transmit"]) {
        return;
    }
    let ((player, screen), [camera, listener]) = (socket("127.0.0.1"), [1, 1].map(free_ports));
    let _far = transmit(
        &format!("srt://127.0.0.1:{listener}?mode=listener&latency=1200"),
        &format!("udp://{screen}"),
    );
    let (mut agents, entrance) = lossy_pair(listener);
    let _near = transmit(&format!("udp://127.0.0.1:{camera}"), &format!("srt://{entrance}"));
    assert_whole(camera, &player);
    assert!(count(&parse(&agents[0].stop()), "mended") > 100);
}

#[test]
fn srt_goes_in_and_out_through_srt_live_transmit() {
    if !have(&["srt-live-transmit"]) {
        return;
    }
    let ((player, screen), [camera, inlet, exit, outlet]) = (socket("127.0.0.1"), [1; 4].map(free_ports));
    let (_agents, entrance) = lossy_pair(exit);
    let _programs = [
        transmit(
            &format!("udp://127.0.0.1:{exit}"),
            &format!("srt://127.0.0.1:{outlet}?mode=listener&latency=1200"),
        ),
        transmit(&format!("srt://127.0.0.1:{outlet}"), &format!("udp://{screen}")),
        transmit(
            &format!("srt://127.0.0.1:{inlet}?mode=listener&latency=1200"),
            &format!("udp://{entrance}"),
        ),
        transmit(&format!("udp://127.0.0.1:{camera}"), &format!("srt://127.0.0.1:{inlet}")),
    ];
    assert_whole(camera, &player);
}
