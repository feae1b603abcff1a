//! With encryption, nothing can be read, forged or replayed.

use std::collections::HashSet;

use airmend_core::flows::ProtectedFlow;
use airmend_core::{Event, PathKind, PathRole};

use crate::harness::*;
use crate::site::{Kind, Site};

fn encrypted() -> SenderConfig {
    config(|config| {
        config.key = Some([7; 32].into());
        config.encrypt = true;
    })
}

/// A pair after a lossy stream.
fn recorded(config: &SenderConfig, run: &[Vec<u8>]) -> Pair {
    let mut pair = Pair::strangers(config);
    let mut count = 0;
    pair.rule(move |_, from, _| {
        count += usize::from(from == End::Sender);
        if from == End::Sender && count % 13 == 1 { vec![] } else { once() }
    });
    pair.play(run, ms(2));
    pair.expect(run);
    assert!(pair.receiver().mended > 10);
    pair.rule(|_, _, _| once());
    pair
}

fn sent_by(pair: &Pair, end: End) -> Vec<Packet> {
    pair.rig
        .medium
        .log
        .iter()
        .filter(|(_, from, _)| *from == end)
        .map(|(.., packet)| packet.clone())
        .collect()
}

fn inject(pair: &mut Pair, from: End, packets: &[Packet]) {
    for packet in packets {
        pair.rig.medium.send(pair.rig.now(), from, packet.clone());
        pair.rig.run_for(ms(1));
    }
    pair.rig.run_for(2 * LATENCY);
}

#[test]
fn no_stretch_of_the_stream_or_of_an_agent_packet_shows_on_the_link() {
    for run in both_runs(0..400) {
        let pair = recorded(&encrypted(), &run);
        let secrets: HashSet<_> = run.iter().flat_map(|media| media.windows(6)).collect();
        for (.., packet) in &pair.rig.medium.log {
            let body = &packet.bytes[20..];
            assert!(body.windows(6).all(|stretch| !secrets.contains(stretch) && !is_own_packet(stretch)));
        }
    }
}

#[test]
fn the_same_stream_never_gives_the_same_bytes_on_another_path_or_after_a_restart() {
    let mut config = encrypted();
    config.further_paths = vec![PathRole::Copy];
    let mut stretches = HashSet::new();
    for seed in 0..3 {
        let mut sender = config.clone().build(seed).unwrap();
        let mut receiver = receiver(&config, 10);
        let mut paths = HashSet::new();
        for step in 0..600 {
            let now = Time::ZERO + ms(step);
            sender.handle(now, SenderInput::Media([0; 100][..].into()));
            while let Some((path, bytes)) =
                sender.poll_transmit(now).map(|out| (out.path, out.datagram.bytes.to_vec()))
            {
                paths.extend((bytes.len() == 143).then_some(path));
                let mut answers = receive(&mut receiver, now, Port::Media, &bytes);
                answers.retain(|(kind, _)| *kind != TransmitKind::Media);
                for (_, answer) in &answers {
                    sender.handle(now, SenderInput::Packet(received(Port::Media, answer)));
                }
                // Zeros lie there in media and in pings, so this is the cipher's own stream.
                for packet in answers.iter().map(|(_, answer)| answer).chain([&bytes]) {
                    assert!(stretches.insert(packet[30..40].to_vec()));
                }
            }
        }
        assert_eq!(paths.len(), 2);
    }
}

#[test]
fn no_changed_bit_gets_through_and_nor_does_media_in_the_clear() {
    let run = rtp_run(7, 0..401);
    let mut pair = recorded(&encrypted(), &run[..400]);
    pair.rule(|_, _, _| vec![]);
    pair.rig.medium.log.clear();
    pair.send(&run[400..], Duration::ZERO);
    let fresh = sent_by(&pair, End::Sender).remove(0);
    pair.rig.sender = None;
    pair.rule(|_, _, _| once());

    let changed = |bit: usize| {
        let mut bytes = fresh.bytes.to_vec();
        bytes[bit / 8] ^= 1 << (bit % 8);
        Packet::from(Datagram::from(&bytes[..]))
    };
    let mut forgeries: Vec<_> = (0..8 * fresh.bytes.len()).map(changed).collect();
    forgeries.push(Datagram::from(&run[400][..]).into());
    inject(&mut pair, End::Sender, &forgeries);
    pair.expect(&[]);
    inject(&mut pair, End::Sender, &[fresh]);
    pair.expect(&run[400..]);
}

#[test]
fn a_recording_is_dropped_also_after_either_agent_has_restarted() {
    let config = encrypted();
    for restarts in [[false, false], [true, false], [false, true], [true, true]] {
        let mut pair = recorded(&config, &rtp_run(7, 0..400));
        let [stream, feedback] = [End::Sender, End::Receiver(0)].map(|end| sent_by(&pair, end));
        if restarts[0] {
            pair.rig.start_sender(&config).unwrap();
        }
        if restarts[1] {
            pair.rig.start_receiver(0, &config).unwrap();
        }
        let run = rtp_run(8, 0..100);
        pair.play(&run, ms(2));
        // What comes while a new sender proves itself is dropped.
        assert!(pair.played().ends_with(&run[4..]), "{restarts:?}");

        let heard = pair.sender().feedback_packets;
        inject(&mut pair, End::Sender, &stream);
        inject(&mut pair, End::Receiver(0), &feedback);
        pair.expect(&[]);
        assert_eq!(pair.sender().feedback_packets, heard, "{restarts:?}");
        assert_eq!(pair.receiver().rejected.replayed.min(stream.len() as u64), stream.len() as u64);
    }
}

#[test]
fn an_envelope_is_taken_behind_thousands_of_others_but_not_once_it_is_stale() {
    for (delay, is_taken) in [(ms(15), true), (ms(400), true), (ms(1100), false)] {
        let mut config = encrypted();
        (config.policy, config.latency) = (Scheme::None, ms(2000));
        let mut pair = Pair::new(&config);
        let mut count = 0;
        pair.rule(move |_, from, packet| {
            let is_media = from == End::Sender && packet.bytes.len() > 300;
            count += usize::from(is_media);
            vec![if is_media && count == 100 { delay } else { Duration::ZERO }]
        });
        let run = rtp_run(7, 0..12_000);
        pair.play(&run, Duration::from_micros(100));
        pair.rig.run_for(config.latency);
        pair.expect(&without(&run, (!is_taken).then_some(99)));
        assert_eq!(pair.receiver().rejected.replayed, u64::from(!is_taken));
    }
}

#[test]
fn a_program_that_builds_with_one_seed_at_every_start_still_never_uses_a_key_twice() {
    let envelopes = || {
        let mut sender = encrypted().build(1).unwrap();
        sender.handle(Time::ZERO, SenderInput::Media([0; 100][..].into()));
        let (_, first) = poll_sender(&mut sender, Time::ZERO).remove(0);
        let (_, answer) =
            receive(&mut receiver(&encrypted(), 2), Time::ZERO, Port::Media, &first).pop().unwrap();
        [first, answer]
    };
    // The session, from which the key comes, and the encrypted zeros.
    for (one, other) in envelopes().iter().zip(&envelopes()) {
        assert!(one[6..14] != other[6..14] && one[30..40] != other[30..40]);
    }
}

#[test]
fn a_fresh_receiver_takes_of_a_recording_only_what_left_before_the_first_answer() {
    let config = encrypted();
    let mut pair = recorded(&config, &rtp_run(7, 0..400));
    let stream = sent_by(&pair, End::Sender);
    pair.rig.sender = None;
    pair.rig.start_receiver(0, &config).unwrap();
    inject(&mut pair, End::Sender, &stream);
    assert!(pair.played().len() <= 4);
}

#[test]
fn datagrams_of_every_size_cross_without_fragments() {
    for mtu in [576, 1500] {
        let mut config = encrypted();
        config.mtu = mtu;
        let sizes = [0, 1, 1429, 1430, 1472, 1472, 1473, 9000].into_iter().cycle().take(400);
        let run: Vec<_> = sizes
            .zip(0..)
            .map(|(len, seed)| [&[0][..], &noise(seed, len)].concat()[..len].to_vec())
            .collect();
        let mut pair = Pair::new(&config);
        pair.play(&run, ms(2));
        pair.expect(&run);
        let largest = [noise(1, 65_507)];
        pair.play(&largest, ms(2));
        pair.expect(&largest);
        assert!(pair.rig.traffic.largest + 28 <= mtu);
    }
    recorded(
        &encrypted(),
        &Vec::from_iter((0..400).map(|number| rtp(7, number, &noise(number.into(), 1460)))),
    );
}

#[test]
fn it_works_one_way_and_for_a_group() {
    let trace = FrameTrace::camera(2e6, 8, 1);
    for receivers in [1, 5] {
        let mut config = encrypted();
        if receivers == 1 {
            config.assume_loss = Some(0.05);
        } else {
            config.path = PathKind::Group;
        }
        let medium = link(|link| {
            link.loss = Loss::Independent(0.05);
            link.receivers = receivers;
            link.one_way = receivers == 1;
        });
        let mut rig = Rig::new(medium, receivers, 1);
        rig.start(&config).unwrap();
        let score = screen(&mut rig, &trace, Packaging::Rtp, 1200, LATENCY);
        assert!(score.residual_loss < 0.001, "{receivers}: {}", score.residual_loss);
        assert_eq!(rig.sender.unwrap().estimate().receivers, if receivers == 1 { 0 } else { receivers });
    }
}

#[test]
fn ends_that_differ_deliver_nothing_and_both_say_why() {
    let with = |key: Option<u8>, encrypt| {
        config(|config| {
            config.key = key.map(|key| [key; 32].into());
            config.encrypt = encrypt;
        })
    };
    for (sender, receiver, why) in [
        (with(Some(1), true), with(Some(1), false), Event::EncryptionMismatch),
        (with(Some(1), true), with(None, false), Event::EncryptionMismatch),
        (with(Some(1), false), with(Some(1), true), Event::EncryptionMismatch),
        (with(None, false), with(Some(1), true), Event::EncryptionMismatch),
        (with(Some(1), true), with(Some(2), true), Event::KeyMismatch),
    ] {
        let mut pair = Pair::strangers(&sender);
        pair.rig.start_receiver(0, &receiver).unwrap();
        let run = rtp_run(7, 0..400);
        pair.play(&run, ms(2));
        pair.expect(&[]);
        let is_in_clear = |packet: &Packet| run.iter().any(|media| packet.bytes.ends_with(media));
        assert_eq!(sent_by(&pair, End::Sender).iter().any(is_in_clear), !sender.encrypt);
        let count = |rejected: airmend_core::Rejections| {
            if why == Event::KeyMismatch { rejected.wrong_key } else { rejected.wrong_encryption }
        };
        assert!(count(pair.receiver().rejected) > 0 && count(pair.sender().rejected) > 0);
        assert_eq!(pair.rig.sender.as_mut().unwrap().poll_event(), Some(why));
    }
}

#[test]
fn a_proof_to_one_receiver_on_a_port_keeps_recordings_from_all() {
    let mut one_way = Pair::strangers(&encrypted());
    one_way.rule(|_, from, _| if from == End::Sender { once() } else { vec![] });
    one_way.play(&rtp_run(7, 0..50), ms(2));
    let delivered = [false, true].map(|has_live_sender| {
        let mut site = Site::new(&encrypted(), 0.0, 1);
        if has_live_sender {
            site.start(Kind::Rtp, &encrypted());
            site.run_for(ms(100));
        }
        let from: std::net::SocketAddr = ([192, 0, 2, 9], 9).into();
        for packet in sent_by(&one_way, End::Sender) {
            site.inject(from, &packet.bytes);
        }
        site.run_for(2 * LATENCY);
        site.strangers_played
    });
    assert_eq!(delivered, [50, 0]);
}

#[test]
fn a_flow_that_is_switched_off_stays_encrypted() {
    let mut flow = ProtectedFlow::new(encrypted().build(1).unwrap(), ());
    flow.is_enabled = false;
    assert_eq!(flow.handle(Time::ZERO, SenderInput::Media(b"media"[..].into())), Verdict::Consumed);
}
