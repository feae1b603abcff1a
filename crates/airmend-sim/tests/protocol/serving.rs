//! Viewers that call in.

use std::net::SocketAddr;

use airmend_core::flows::{CallState, MAX_VIEWERS};

use crate::harness::*;
use crate::room::*;

fn clean() -> Vec<Link> {
    vec![link(|_| ())]
}

/// Lets the viewers call for a while, and then plays a camera's packets.
fn show(room: &mut Room, video: &[(Time, Vec<u8>)]) {
    room.run_for(ms(500));
    let start = room.now;
    for (due, packet) in video {
        room.run_for(start + (*due - Time::ZERO) - room.now);
        room.send(0, packet);
    }
    room.run_for(ms(1500));
}

#[test]
fn a_slow_viewer_a_dead_one_and_a_stranger_cost_the_others_nothing() {
    let video = camera(8, 3e6, 1);
    let mut room = Room::new(|config| config.shed = true);
    room.join(KEY, vec![lossy(0.1, 1)]);
    room.join(KEY, vec![lossy(0.1, 2)]);
    room.join(KEY, vec![link(|link| (link.rate, link.queue) = (Some(1.5e6), 300))]);
    room.join([8; 32], clean());
    room.join(KEY, clean());
    room.run_for(ms(300));
    room.remotes[4].links[0] = lossy(1.0, 3);
    show(&mut room, &video);

    for remote in &room.remotes[..2] {
        assert!(remote.played_on(0) == bytes_of(&video), "{:?}", remote.receiver.stats());
    }
    let shed: Vec<_> = room
        .audience
        .as_ref()
        .unwrap()
        .viewers
        .iter()
        .map(|it| it.flow.sender.stats().shed_frames > 30)
        .collect();
    assert_eq!((shed.len(), shed.iter().filter(|&&shed| shed).count()), (3, 1));
    assert_eq!(room.remotes[2].receiver.stats().lost, 0);
    let stranger = &room.remotes[3];
    assert!(stranger.received_bytes <= stranger.calls.concat().len() && stranger.played.is_empty());
    assert!(
        stranger.caller.rejected().wrong_key > 0 && stranger.caller.state(room.now) == CallState::Unanswered
    );
}

#[test]
fn a_recorded_call_gets_nothing_and_a_forged_source_no_more_than_it_sent() {
    let mut room = Room::new(|_| ());
    room.join(KEY, clean());
    room.run_for(ms(2500));
    let (calls, victim) = (room.remotes[0].calls.clone(), SocketAddr::from(([203, 0, 113, 9], 9)));
    let run = rtp_run(7, 0..300);
    for call in &calls {
        room.arrive(victim, call);
    }
    room.play(&run, ms(2));
    assert!(calls.len() > 2 && room.astray.is_empty());
    assert_eq!(room.audience.as_ref().unwrap().rejected().replayed, calls.len() as u64);

    // A sender that has restarted cannot know them, and asks where they are from.
    room.remotes.clear();
    room.restart();
    for call in calls.iter().chain(&calls) {
        room.arrive(victim, call);
        room.play(&run[..10], ms(2));
    }
    let answered: usize = room.astray.iter().map(|(_, len)| len).sum();
    assert!(room.viewers() == 0 && (1..=calls.concat().len()).contains(&answered));
}

#[test]
fn a_viewer_that_changes_its_address_loses_nothing() {
    let video = camera(6, 2e6, 2);
    let mut room = Room::new(|_| ());
    room.join(KEY, vec![lossy(0.03, 1)]);
    room.run_for(ms(500));
    for (index, (due, packet)) in video.iter().enumerate() {
        room.run_for(*due + ms(500) - room.now);
        room.remotes[0].port += 100 * u16::from(index % 400 == 399);
        room.send(0, packet);
    }
    room.run_for(ms(1500));
    assert!(room.remotes[0].played_on(0) == bytes_of(&video), "{:?}", room.remotes[0].receiver.stats());
    assert!(room.viewers() == 1 && room.astray.len() > 50);
}

#[test]
fn a_viewer_keeps_calling_while_the_camera_is_away_and_after_it_restarts() {
    let mut room = Room::new(|_| ());
    room.audience = None;
    room.join(KEY, clean());
    room.run_for(ms(60_000));
    assert!((60..70).contains(&room.remotes[0].calls.len()));
    for ssrc in [7, 8] {
        room.restart();
        let run = rtp_run(ssrc, 0..1000);
        room.play(&run, ms(2));
        room.run_for(ms(100));
        assert!(room.remotes[0].played_on(0).ends_with(&run[520..]), "{ssrc}");
    }
    assert_eq!(room.remotes[0].caller.state(room.now), CallState::Served);
}

#[test]
fn the_viewer_past_the_limit_is_told_so_and_served_once_another_leaves() {
    let mut room = Room::new(|_| ());
    (0..=MAX_VIEWERS).for_each(|_| room.join(KEY, clean()));
    room.run_for(ms(100));
    assert_eq!(
        (room.viewers(), room.remotes[MAX_VIEWERS].caller.state(room.now)),
        (MAX_VIEWERS, CallState::Refused)
    );

    room.remotes[3].caller.leave();
    room.run_for(ms(1100));
    let run = rtp_run(7, 0..50);
    room.play(&run, ms(2));
    room.run_for(ms(100));
    let has_all: Vec<_> = room.remotes.iter().map(|remote| remote.played_on(0) == run).collect();
    assert_eq!(has_all, Vec::from_iter((0..=MAX_VIEWERS).map(|index| index != 3)));
}

/// Two cameras, telemetry and a joystick, on Wi-Fi and a modem.
#[test]
fn a_robot_loses_no_frame_and_no_command_while_its_wifi_is_cut() {
    for seed in 1..=5 {
        let mut room = Room::new(|config| config.channels = 3);
        let wifi = link(|link| {
            (link.loss, link.seed) = (Loss::Independent(0.05), seed);
            link.outage = Some(airmend_sim::Episodes::new(ms(2000), ms(7000)));
        });
        room.join(
            KEY,
            vec![wifi, link(|link| (link.delay, link.rate, link.queue) = (ms(25), Some(20e6), 500))],
        );
        // Both cameras have one SSRC.
        let cameras = [1, 2].map(|other| {
            camera(12, 2e6, 2 * seed + other)
                .into_iter()
                .map(|(due, mut packet)| {
                    packet[8..12].copy_from_slice(b"ssrc");
                    (due, packet)
                })
                .collect::<Vec<_>>()
        });
        let telemetry: Vec<_> = (0..600).map(|tick| (Time::ZERO + ms(20 * tick), noise(tick, 60))).collect();
        let ports = [&cameras[0], &cameras[1], &telemetry];
        let mut all: Vec<_> = (0..3)
            .flat_map(|channel| ports[channel].iter().map(move |(due, bytes)| (*due, channel, bytes)))
            .collect();
        all.sort_by_key(|&(due, ..)| due);

        room.run_for(ms(500));
        let mut commands = Vec::new();
        for (due, channel, bytes) in all {
            room.run_for(due + ms(500) - room.now);
            room.send(channel, bytes);
            if channel == 2 && due > Time::ZERO + ms(500) {
                commands.push((room.now, noise(!(commands.len() as u64), 20)));
                room.reply(0, 2, &commands.last().unwrap().1);
            }
        }
        room.run_for(ms(1500));

        for (channel, camera) in cameras.iter().enumerate() {
            assert!(
                room.remotes[0].played_on(channel) == bytes_of(camera),
                "{seed}: {:?}",
                room.remotes[0].receiver.stats()
            );
        }
        assert!(room.remotes[0].played_on(2).len() >= 597, "{seed}: {}", room.remotes[0].played_on(2).len());
        let mut sent = commands.iter();
        for (at, channel, command) in &room.replies {
            let (sent_at, _) = sent.find(|(_, bytes)| bytes == command).expect("in order, and once");
            assert!(*channel == 2 && *at - *sent_at <= LATENCY, "{seed}: {:?}", *at - *sent_at);
        }
        assert!(
            1000 * room.replies.len() >= 995 * commands.len(),
            "{seed}: {} of {}",
            room.replies.len(),
            commands.len()
        );
    }
}
