//! What a key adds, and what holds without one.

use airmend_core::{Key, Output, Receiver, Sender, is_own_packet};

use crate::harness::*;

/// A pair after a lossy stream, with all that the sender and the receiver added to it.
fn recorded(config: &Config) -> (Pair, [Vec<Packet>; 2]) {
    let (mut pair, sources) = (Pair::new(config), rtp_run(7, 0..400));
    pair.lose(sources.iter().skip(20).step_by(9));
    pair.play(&sources, ms(2));
    pair.expect(&sources);
    let from = |end| {
        pair.rig
            .medium
            .log
            .iter()
            .filter(|(_, from, packet)| *from == end && is_own_packet(&packet.bytes))
            .map(|(.., packet)| packet.clone())
            .collect()
    };
    let recordings = [End::Sender, End::Receiver(0)].map(from);
    (pair, recordings)
}

fn keyed() -> Config {
    config(|config| config.key = Some(Key::from([7; 32])))
}

#[test]
fn a_recording_is_refused_by_the_agents_that_made_it() {
    let (mut pair, [repair, feedback]) = recorded(&keyed());
    repair.iter().for_each(|packet| pair.rig.medium.send(pair.rig.now(), End::Sender, packet.clone()));
    feedback.iter().for_each(|packet| pair.rig.medium.send(pair.rig.now(), End::Receiver(0), packet.clone()));
    pair.rig.run_for(ms(400));
    assert!(repair.len() > 5 && feedback.len() > 20);
    assert_eq!(
        [pair.receiver().rejected.replayed, pair.sender().rejected.replayed],
        [repair.len() as u64, feedback.len() as u64]
    );
}

#[test]
fn a_recording_wins_no_trust_after_a_restart() {
    let (pair, [repair, feedback]) = recorded(&keyed());
    let (mut sender, mut receiver) = (Sender::new(keyed(), 98).unwrap(), Receiver::new(keyed(), 99).unwrap());
    repair.iter().for_each(|packet| _ = receiver.on_datagram(Time::ZERO, packet.datagram(), |_| ()));
    assert!(!receiver.is_answered() && pair.rig.receiver(0).unwrap().is_answered());
    feedback.iter().for_each(|packet| _ = sender.on_feedback(Time::ZERO, &packet.bytes));
    sender.poll(Time::ZERO, |_| ());
    assert_eq!((sender.signals().receivers, sender.stats().requests), (0, 0));
}

#[test]
fn without_a_key_forgeries_draw_no_more_feedback_than_their_own_size() {
    let (_, [repair, _]) = recorded(&Config::default());
    let (mut receiver, mut balance) = (Receiver::new(Config::default(), 99).unwrap(), 0);
    for (packet, turn) in repair.iter().cycle().zip(0..2000) {
        // A tiny source opens a gap each time, for the receiver to ask about.
        let source = rtp(7, 5 * turn as u16, &[]);
        balance += (packet.ip_bytes() + source.len() + 28) as i64;
        receiver.on_datagram(Time::ZERO + ms(50 * turn), source[..].into(), |_| ());
        receiver.on_datagram(Time::ZERO + ms(50 * turn), packet.datagram(), |_| ());
        for wait in 0..50 {
            receiver.poll(Time::ZERO + ms(50 * turn + wait), |output| {
                if let Output::Feedback(feedback) = output {
                    balance -= feedback.bytes.len() as i64 + 28;
                }
            });
        }
        assert!(balance >= 0);
    }
    assert!(receiver.stats().feedback_packets > 0);
}
