//! What a key adds, and what holds without one.

use airmend_core::Key;

use crate::harness::*;

/// A pair after a lossy stream, with all that the sender and the receiver added to it.
fn recorded(config: &SenderConfig) -> (Pair, [Vec<Packet>; 2]) {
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

fn keyed() -> SenderConfig {
    config(|config| config.key = Some(Key::from([7; 32])))
}

#[test]
fn a_recording_is_refused_by_the_agents_that_made_it() {
    let (mut pair, [repair, feedback]) = recorded(&keyed());
    for (from, packets) in [(End::Sender, &repair), (End::Receiver(0), &feedback)] {
        for packet in packets {
            pair.rig.medium.send(pair.rig.now(), from, packet.clone());
        }
    }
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
    let mut sender = keyed().build(98).unwrap();
    let mut receiver = receiver(&keyed(), 99);
    for packet in &repair {
        receive(&mut receiver, Time::ZERO, Port::Media, &packet.bytes);
    }
    assert!(!receiver.is_answered() && pair.rig.receiver(0).unwrap().is_answered());
    for packet in &feedback {
        sender.handle(Time::ZERO, SenderInput::Packet(received(Port::Media, &packet.bytes)));
    }
    poll_sender(&mut sender, Time::ZERO);
    assert_eq!((sender.estimate().receivers, sender.stats().requests), (0, 0));
}

#[test]
fn without_a_key_forgeries_draw_no_more_feedback_than_their_own_size() {
    let (_, [repair, _]) = recorded(&SenderConfig::default());
    let mut receiver = receiver(&SenderConfig::default(), 99);
    let mut balance = 0;
    for (packet, turn) in repair.iter().cycle().zip(0..2000) {
        // A tiny media packet opens a gap each time, for the receiver to NACK.
        let media = rtp(7, 5 * turn as u16, &[]);
        let now = Time::ZERO + ms(50 * turn);
        balance += (packet.ip_bytes() + media.len() + 28) as i64;
        let mut sent = receive(&mut receiver, now, Port::Media, &media);
        sent.extend(receive(&mut receiver, now, Port::Media, &packet.bytes));
        for wait in 0..50 {
            sent.extend(poll_receiver(&mut receiver, now + ms(wait)));
        }
        for (_, feedback) in sent.iter().filter(|(kind, _)| *kind == TransmitKind::Feedback) {
            balance -= feedback.len() as i64 + 28;
        }
        assert!(balance >= 0);
    }
    assert!(receiver.stats().feedback_packets > 0);
}
