//! Addresses and sockets.

use std::net::{SocketAddr, UdpSocket};

use airmend_net::{Event, Inbox, Poller, UdpPort};

use crate::harness::*;

/// Sends numbered packets, each once the one before has come through, until `is_done`.
fn stream(
    camera: &UdpSocket,
    to: SocketAddr,
    player: &UdpSocket,
    first: u16,
    mut is_done: impl FnMut() -> bool,
) -> u16 {
    let mut sequence = first;
    wait_until("the stream has done its work", || {
        camera.send_to(&rtp(sequence, 500), to).unwrap();
        assert_eq!(receive(player).0, rtp(sequence, 500));
        sequence += 1;
        is_done()
    });
    sequence
}

#[test]
fn any_mix_of_families_and_names_carries_the_stream_and_its_replies() {
    for [near, middle, far] in
        [["127.0.0.1"; 3], ["[::1]"; 3], ["127.0.0.1", "[::1]", "127.0.0.1"], ["[::1]", "localhost", "[::1]"]]
    {
        if [near, middle, far].contains(&"[::1]") && !have_ipv6() {
            continue;
        }
        let (camera, _) = socket(near);
        let (player, screen) = socket(far);
        let (mut repair, exit) = relay("repair", middle, screen, "");
        let (mut protect, entrance) = relay("protect", near, format!("{middle}:{}", exit.port()), "");
        let sent = stream(&camera, entrance, &player, 0, || repair.has_said("has been heard"));

        camera.send_to(&rtp(sent, 0), entrance).unwrap();
        player.send_to(b"reply", receive(&player).1).unwrap();
        assert_eq!(receive(&camera), (b"reply".to_vec(), entrance), "the camera must get nothing of ours");
        assert_eq!(parse(&protect.stop())["flows"][0]["counts"]["sources"], sent + 1);
        assert_eq!(parse(&repair.stop())["flows"][0]["counts"]["delivered"], sent + 1);
    }
}

#[test]
fn one_pair_of_agents_runs_inside_another() {
    for inner_flags in ["--latency 4s", "--latency 4s --encrypt --key-file KEY"] {
        let folder = folder(&[("key", &run("airmend keygen"))]);
        let flags = inner_flags.replace("KEY", &format!("{}/key", folder.path().display()));
        let (camera, (player, screen)) = (socket("127.0.0.1").0, socket("127.0.0.1"));
        let (mut far, to) = relay("repair", "127.0.0.1", screen, &flags);
        let (_outer_repair, to) = relay("repair", "127.0.0.1", to, "--latency 4s");
        let (_link, to) = relay("link", "127.0.0.1", to, "--loss 5%");
        let (_outer_protect, to) = relay("protect", "127.0.0.1", to, "--latency 4s");
        let (mut near, entrance) = relay("protect", "127.0.0.1", to, &flags);
        let mut next = 0;
        wait_until("the inner agents have met", || {
            camera.send_to(&rtp(next, 500), entrance).unwrap();
            next += 1;
            receive_pending(&player);
            near.has_said("has answered") && far.has_said("has been heard")
        });
        for sequence in next..next + 200 {
            camera.send_to(&rtp(sequence, 1460), entrance).unwrap();
        }
        let played = std::iter::repeat_with(|| receive(&player).0).skip_while(|it| *it != rtp(next, 1460));
        assert!(played.take(200).eq((next..next + 200).map(|sequence| rtp(sequence, 1460))));
    }
}

#[test]
fn a_plain_player_gets_exactly_the_media_packets_of_every_size() {
    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket("127.0.0.1");
    let (_protect, entrance) = relay("protect", "", screen, "");
    for len in [0, 1, 12, 1472, 1473, 9001, 65_507, 0].into_iter().cycle().take(80) {
        camera.send_to(&vec![len as u8; len], ("127.0.0.1", entrance.port())).unwrap();
        assert_eq!(receive(&player).0, vec![len as u8; len]);
    }
}

#[test]
fn a_new_source_port_is_greeted_and_without_a_session_is_a_flow_of_its_own() {
    let (old, _) = socket("127.0.0.1");
    let (new, _) = socket("127.0.0.1");
    let (player, screen) = socket("127.0.0.1");
    let (mut repair, exit) = relay("repair", "127.0.0.1", screen, "");
    let mut sequence = 0;
    for nat in [old, new] {
        nat.set_nonblocking(true).unwrap();
        sequence = stream(&nat, exit, &player, sequence, || nat.recv(&mut [0; 200]).is_ok());
    }
    let summary = parse(&repair.stop());
    let of_flows = |name: &str| [0, 1].map(|flow| summary["flows"][flow]["counts"][name].as_u64().unwrap());
    assert_eq!(of_flows("delivered").iter().sum::<u64>(), u64::from(sequence));
    assert_eq!(of_flows("lost"), [0, 0]);
}

#[test]
fn a_next_hop_that_is_not_listening_yet_is_counted_named_once_and_kept() {
    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket_not_listening();
    let (mut protect, entrance) = relay("protect", "127.0.0.1", screen, "--status 0");
    let server = status_server(&mut protect);
    // Each round waits for a new refusal, so that the agent has several occasions to speak.
    for _ in 0..3 {
        let before = count(&get_status(server), "refused");
        wait_until("another refusal is counted", || {
            camera.send_to(b"too early", entrance).unwrap();
            count(&get_status(server), "refused") > before
        });
    }
    start_listening(&player);
    camera.send_to(b"at last", entrance).unwrap();
    while receive(&player).0 != b"at last" {}
    protect.stop();
    assert_eq!(protect.times_said("not listening"), 1, "{:#?}", protect.log);
}

#[test]
fn the_dscp_mark_reaches_the_player_in_both_families() {
    for host in loopback_hosts() {
        let bind = || UdpPort::bind(format!("{host}:0").parse().unwrap()).unwrap();
        let mut camera = bind();
        let mut player = bind();
        let (_repair, exit) = relay("repair", host, player.address(), "");
        let (_protect, entrance) = relay("protect", host, exit, "");
        camera.queue(&rtp(0, 100), 0x88, entrance.into());
        camera.flush();
        let mut poller = Poller::new().unwrap();
        let mut inbox = Inbox::default();
        let mut events = Vec::new();
        poller.watch(&player, 0).unwrap();
        poller.wait(Some(Instant::now() + PATIENCE), &mut events).unwrap();
        player.receive(&mut inbox);
        assert_eq!(events, [Event::Ready(0)]);
        assert_eq!(inbox.iter().map(|received| received.class).collect::<Vec<_>>(), [0x88]);
    }
}

#[test]
fn a_repair_port_keeps_agent_packets_off_the_stream() {
    let port = free_ports(1);
    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket("127.0.0.1");
    let flags = format!("--repair-port {port} --policy sfec");
    let (mut plain, entrance) = relay("protect", "127.0.0.1", screen, &format!("{flags} --assume-loss 10%"));
    let mut more = 0..40;
    stream(&camera, entrance, &player, 0, || more.next().is_none());
    assert!(count(&parse(&plain.stop()), "repair_symbols") > 0);

    let (mut repair, exit) = relay("repair", "127.0.0.1", screen, &flags);
    let (mut protect, entrance) = relay("protect", "127.0.0.1", exit, &flags);
    let mut more = 0..40;
    stream(&camera, entrance, &player, 0, || protect.has_said("answered") && more.next().is_none());
    assert!(count(&parse(&repair.stop()), "repair_packets") > 0);
}

#[test]
fn what_is_held_at_exit_is_delivered_and_summed_up() {
    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket("127.0.0.1");
    let mut repair =
        Process::start(command(&format!("airmend repair --listen 127.0.0.1:0 --to {screen} --latency 5s")));
    let exit = repair.relay_address();
    for datagram in [rtp(0, 9), rtp(1, 9), rtp(3, 9), b"read".to_vec()] {
        camera.send_to(&datagram, exit).unwrap();
    }
    while receive(&player).0 != b"read" {}
    let summary = repair.stop();
    assert_eq!(receive(&player).0, rtp(3, 9));
    assert!(
        summary.contains("4  media packets delivered")
            && summary.contains("1  media packets that stayed lost"),
        "{summary}"
    );
}

#[test]
fn another_wire_version_is_named_while_media_flows() {
    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket("127.0.0.1");
    let (mut repair, exit) = relay("repair", "127.0.0.1", screen, "");
    camera.send_to(b"\x0aair\x09 from the future", exit).unwrap();
    stream(&camera, exit, &player, 0, || repair.has_said("wire version 9 and this one 1"));
}

#[test]
fn a_log_that_nobody_reads_stops_neither_the_video_nor_the_exit() {
    let (_unread, mut log) = std::io::pipe().unwrap();
    rustix::io::ioctl_fionbio(&log, true).unwrap();
    while std::io::Write::write(&mut log, b"x").is_ok() {}
    rustix::io::ioctl_fionbio(&log, false).unwrap();

    let (camera, _) = socket("127.0.0.1");
    let (player, screen) = socket("127.0.0.1");
    let port = free_ports(1);
    let mut line = command(&format!("airmend protect -vv --listen 127.0.0.1:{port} --to {screen}"));
    let mut protect = line.stderr(log).stdout(std::process::Stdio::null()).spawn().unwrap();
    let mut sequence = 0;
    let mut played = 0;
    wait_until("the video passes", || {
        sequence += 1;
        camera.send_to(&rtp(sequence, 500), ("127.0.0.1", port)).unwrap();
        played += receive_pending(&player).len();
        played > 20
    });
    rustix::process::kill_process(rustix::process::Pid::from_child(&protect), rustix::process::Signal::TERM)
        .unwrap();
    wait_until("it exits", || protect.try_wait().unwrap().is_some());
    assert!(protect.wait().unwrap().success());
}
