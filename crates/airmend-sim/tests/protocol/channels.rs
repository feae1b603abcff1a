//! Several ports through one.

use airmend_core::{MAX_CHANNELS, Priority};

use crate::harness::*;
use crate::room::*;

#[test]
fn each_of_the_most_ports_comes_out_whole_and_by_itself() {
    let mut room = Room::new(|config| config.channels = MAX_CHANNELS);
    room.join(KEY, vec![lossy(0.05, 1)]);
    room.run_for(ms(500));
    // All have the same bytes, as RTP or not, and some fill the MTU.
    let full: Vec<_> = (0..60).map(|number| noise(number, 1472)).collect();
    let runs = [rtp_run(7, 0..60), opaque_run(0..60), full];
    room.play(&opaque_run(100..150), ms(10));
    room.remotes[0].played.clear();
    for (turn, channel) in (0..60).flat_map(|turn| (1..MAX_CHANNELS).map(move |channel| (turn, channel))) {
        room.send(channel, &runs[channel % 3][turn]);
        room.run_for(Duration::from_micros(500));
    }
    room.run_for(ms(500));
    for channel in 1..MAX_CHANNELS {
        assert!(
            room.remotes[0].played_on(channel) == runs[channel % 3],
            "{channel}: {}",
            room.remotes[0].played_on(channel).len()
        );
    }
}

#[test]
fn telemetry_does_not_wait_behind_video_even_where_unknown_streams_count_as_video() {
    let mut room = Room::new(|config| (config.channels, config.max_wait) = (2, Some(ms(2000))));
    let outage = Some(airmend_sim::Episodes::new(ms(600), ms(2500)));
    room.join(KEY, vec![link(|link| (link.outage, link.rate, link.queue) = (outage, Some(6e6), 1000))]);
    room.run_for(ms(500));
    let video = camera(8, 2e6, 1);
    let mut telemetry = Vec::new();
    for (index, (due, packet)) in video.iter().enumerate() {
        room.run_for(*due + ms(500) - room.now);
        room.send(0, packet);
        if index % 10 == 0 {
            telemetry.push((room.now, noise(index as u64, 40)));
            room.send(1, &telemetry.last().unwrap().1);
        }
    }
    room.run_for(ms(2500));

    let played = &room.remotes[0].played;
    let longest_delay = |channel, sent: &[(Time, Vec<u8>)], start| {
        let delay =
            |(at, _, bytes): &Delivered| *at - (sent.iter().find(|sent| sent.1 == *bytes).unwrap().0 + start);
        played.iter().filter(|played| played.1 == channel).map(delay).max().unwrap()
    };
    assert!(longest_delay(0, &video, ms(500)) > ms(600));
    assert!(longest_delay(1, &telemetry, ms(0)) < ms(300), "{:?}", longest_delay(1, &telemetry, ms(0)));
}

#[test]
fn the_camera_on_the_port_with_the_lower_priority_is_shed_first() {
    for low in [0, 1] {
        let mut room = Room::new(|config| {
            (config.channels, config.shed) = (2, true);
            config.priorities.channels = vec![(low, Priority::Low), (1 - low, Priority::High)];
        });
        room.join(KEY, vec![link(|link| (link.rate, link.queue) = (Some(3.2e6), 1000))]);
        room.run_for(ms(500));
        let video = camera(10, 2e6, 1);
        for (due, packet) in &video {
            room.run_for(*due + ms(500) - room.now);
            room.send(0, packet);
            room.send(1, packet);
        }
        room.run_for(ms(3000));
        let shares = [low, 1 - low]
            .map(|channel| room.remotes[0].played_on(channel).len() as f64 / video.len() as f64);
        assert!(shares[0] < 0.7 && shares[1] > 0.9, "{shares:?}");
    }
}
