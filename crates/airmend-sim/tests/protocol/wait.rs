//! What waits beyond the budget, and what ends the wait.

use airmend_core::Time;
use airmend_sim::Episodes;

use crate::harness::*;

/// The age of each datagram that the player gets, over a link that is out for 1.5 s in every 5.
fn ages_across_outages(config: &SenderConfig, datagram: fn(u32) -> Vec<u8>) -> Vec<Duration> {
    const INTERVAL: Duration = ms(20);
    let outages = link(|link| {
        link.outage = Some(Episodes::new(ms(1500), ms(5000)));
        link.loss = Loss::Independent(0.03);
    });
    let mut rig = rig(outages, config);
    rig.recording = Some(Vec::new());
    let sent: Vec<_> = (0..1500).map(datagram).collect();
    for (bytes, index) in sent.iter().zip(0..) {
        rig.run_until(Time::ZERO + INTERVAL * index);
        rig.send(0, bytes[..].into());
    }
    rig.run_for(ms(3000));
    let sent_at =
        |bytes: &[u8]| Time::ZERO + INTERVAL * sent.iter().position(|it| it == bytes).unwrap() as u32;
    rig.recording.unwrap().iter().map(|(at, packet)| *at - sent_at(&packet.bytes)).collect()
}

fn command(index: u32) -> Vec<u8> {
    format!("steer {index}").into_bytes()
}

/// 20 ms of G.711.
fn sound(index: u32) -> Vec<u8> {
    let header = [[0x80, 0], (index as u16).to_be_bytes()].concat();
    [&header[..], &(160 * index).to_be_bytes(), &[0, 0, 0, 9], &[0xff; 160]].concat()
}

#[test]
fn commands_and_sound_never_come_later_than_the_budget() {
    for datagram in [command, sound] {
        let ages = ages_across_outages(&SenderConfig::default(), datagram);
        let oldest = ages.iter().max().unwrap();
        assert!(*oldest <= LATENCY + 2 * DELAY && ages.len() > 1000, "{oldest:?} of {}", ages.len());
    }
}

#[test]
fn a_given_wait_declares_that_an_unknown_stream_is_video() {
    let ages = ages_across_outages(&config(|config| config.max_wait = Some(ms(2000))), command);
    assert_eq!(ages.len(), 1500);
}

/// The longest that a packet is held, if the link never lets one through that lies this many frames before a key frame.
fn hold_behind_a_hopeless_gap(before_key: usize) -> Duration {
    let packets: Vec<_> = FrameTrace::camera(1e6, 4, 1).packetize(Packaging::Rtp, 1200, 1).collect();
    let mut pair = Pair::new(&SenderConfig::default());
    let lost = packets.iter().find(|packet| packet.frame == 60 - before_key).unwrap().bytes.clone();
    let start = pair.rig.now();
    pair.rule(move |_, _, packet| {
        let is_symbol = is_own_packet(&packet.bytes) && packet.bytes.len() > 600;
        if is_symbol || packet.bytes[..] == lost[..] { vec![] } else { once() }
    });
    for packet in &packets {
        pair.rig.run_until(start + packet.due);
        pair.rig.send(0, packet.bytes[..].into());
    }
    pair.rig.run_for(ms(2000));
    pair.longest_delay()
}

#[test]
fn a_whole_key_frame_ends_the_wait() {
    for before_key in [3, 15] {
        let until_key = ms(1000) * before_key / 30;
        let held = hold_behind_a_hopeless_gap(before_key as usize);
        assert!(held > until_key && held <= until_key + LATENCY + 2 * DELAY, "{held:?}");
    }
}
