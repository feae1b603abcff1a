//! Several senders on one relay's port.

use super::*;

/// The numbers of the second camera are this far from the first's. Both use one SSRC.
const OFFSET: u16 = 20_000;
const PACKETS: u16 = 200;

fn assert_both_are_whole(entries: [SocketAddr; 2], player: &UdpSocket) {
    let cameras = [(); 2].map(|()| socket("127.0.0.1").0);
    let mut sent = 0;
    wait_until("all are sent", || {
        for ((camera, entry), first) in cameras.iter().zip(entries).zip([0, OFFSET]) {
            camera.send_to(&rtp(first + sent, 100), entry).unwrap();
        }
        sent += 1;
        sent == PACKETS + 20
    });
    // The first few may be lost while the senders are being told apart.
    let wanted = [0, OFFSET].map(|first| Vec::from_iter(first + 20..first + PACKETS));
    let mut played = [Vec::new(), Vec::new()];
    while played.iter().zip(&wanted).any(|(played, wanted)| played.last() < wanted.last()) {
        let number = sequence_of(&receive(player).0);
        if (20..PACKETS).contains(&(number % OFFSET)) {
            played[usize::from(number / OFFSET)].push(number);
        }
    }
    assert_eq!(played, wanted);
}

fn player() -> (UdpSocket, SocketAddr) {
    let (player, screen) = socket("127.0.0.1");
    rustix::net::sockopt::set_socket_recv_buffer_size(&player, 1 << 20).unwrap();
    (player, screen)
}

#[test]
fn two_cameras_with_one_ssrc_both_get_through() {
    let (player, screen) = player();
    let (_repair, exit) = relay("repair", "127.0.0.1", screen, "--latency 4s");
    let (_protect, entry) = relay("protect", "127.0.0.1", exit, "--latency 4s");
    assert_both_are_whole([entry; 2], &player);
}

#[test]
fn two_protect_agents_are_both_repaired_with_a_key_and_without() {
    let folder = TempDir::new().unwrap();
    for_each([String::new(), key_flag(&folder, "key")], |key| {
        let flags = format!("--latency 4s {key}");
        let (player, screen) = player();
        let (mut repair, exit) = relay("repair", "127.0.0.1", screen, &flags);
        let links = [1, 2].map(|seed| relay("link", "127.0.0.1", exit, &format!("--loss 5% --seed {seed}")));
        let protects = links.each_ref().map(|(_, link)| relay("protect", "127.0.0.1", link, &flags));
        assert_both_are_whole(protects.each_ref().map(|(_, entry)| *entry), &player);
        let flows = parse(&repair.stop())["flows"].clone();
        assert!([0, 1].iter().all(|&index| number(&flows[index]["counts"]["mended"]) > 0.0), "{flows}");
    });
}
