//! Cameras that bend RTP's rules.

use crate::harness::*;

/// Asserts that the player gets all of a run, once each, though the link loses `lost`.
#[track_caller]
fn assert_whole<'a>(what: &str, run: &[Vec<u8>], lost: impl IntoIterator<Item = &'a Vec<u8>>) {
    let mut pair = Pair::new(&SenderConfig::default());
    pair.lose(lost);
    pair.play(run, ms(2));
    let mut played = pair.played();
    let mut sent = run.to_vec();
    // Order holds within a stream, and odd packets are not part of it.
    played.sort();
    sent.sort();
    let missing = sent.iter().filter(|bytes| played.binary_search(bytes).is_err()).count();
    assert_eq!((missing, played.len()), (0, sent.len()), "{what}: {:?}", pair.receiver());
}

#[test]
fn one_odd_packet_is_delivered_and_costs_no_protection() {
    let odd = |ssrc, sequence| rtp(ssrc, sequence, &noise(9999, 200));
    for (what, packet) in [
        ("far ahead", odd(7, 30_000)),
        ("a little ahead", odd(7, 140)),
        ("far behind", odd(7, 50_000)),
        ("a number used before", odd(7, 90)),
        ("the latest number again", odd(7, 99)),
        ("another SSRC", odd(8, 100)),
        ("a header alone", rtp(7, 0, &[])),
        ("too short for RTP", vec![0x80, 96, 0]),
        ("empty", vec![]),
    ] {
        let mut run = rtp_run(7, 0..300);
        run.insert(100, packet);
        // A short leap looks like loss before the sender, so the numbers that it skips go unprotected.
        assert_whole(what, &run, run[145..].iter().step_by(17));
    }
}

#[test]
fn numbers_that_do_not_count_up_by_one_cost_the_player_nothing() {
    type Numbering = fn(u16) -> u16;
    let numberings: [(&str, Numbering); 6] = [
        ("constant", |_| 5),
        ("each twice", |index| index / 2),
        ("in twos", |index| 2 * index),
        ("anew for each frame", |index| index % 10),
        ("in eight bits", |index| index % 256),
        ("in the wrong byte order", u16::swap_bytes),
    ];
    for (what, number) in numberings {
        let run: Vec<_> = (0..900).map(|index| rtp(7, number(index), &noise(index.into(), 300))).collect();
        assert_whole(what, &run, []);
    }
}

#[test]
fn two_frames_that_leave_at_once_are_put_in_order_and_repaired() {
    // The second frame starts while 120 packets of the first have yet to leave, and the two take turns.
    let run = rtp_run(7, 0..600);
    let (before, after) = (&run[..330], [&run[380..450], &run[500..]].concat());
    let turns = run[450..500].iter().zip(&run[330..380]).flat_map(|(second, first)| [second, first]);
    let sent: Vec<_> = before.iter().chain(turns).chain(&after).cloned().collect();
    for lost in [&[][..], &[450], &[451], &[330, 449, 470]] {
        let mut pair = Pair::new(&SenderConfig::default());
        pair.lose(lost.iter().map(|&index| &run[index]));
        pair.play(&sent, Duration::from_micros(70));
        pair.expect(&run);
    }
}

#[test]
fn a_lone_survivor_of_an_outage_keeps_its_place_and_comes_once() {
    let run = rtp_run(7, 0..600);
    let survivor = run[420].clone();
    let mut lost = without(&run[300..500], [120]);
    let mut pair = Pair::new(&SenderConfig::default());
    pair.rule(move |_, _, packet| match lost.iter().position(|victim| victim[..] == packet.bytes[..]) {
        Some(index) => {
            lost.remove(index);
            vec![]
        }
        None if packet.bytes[..] == survivor[..] => vec![Duration::ZERO; 2],
        None => once(),
    });
    pair.play(&run, Duration::from_micros(70));
    pair.expect(&run);
}

#[test]
fn a_packet_of_another_type_that_repeats_a_number_costs_no_video_whichever_of_the_two_comes_first() {
    for (seed, repeat_leads) in (0..20).zip([false, true].into_iter().cycle()) {
        let video = rtp_run(7, 0..1200);
        let mut run = Vec::new();
        for (frames, turn) in video.chunks(12).zip(0..) {
            let mut metadata = rtp(7, 12 * turn + 11, &noise(u64::from(turn) << 32 | 1, 40));
            metadata[1] = 100;
            run.extend_from_slice(frames);
            run.insert(run.len() - usize::from(repeat_leads), metadata);
        }

        let mut rig = rig(lossy(0.05, seed), &SenderConfig::default());
        rig.recording = Some(Vec::new());
        for packet in &run {
            rig.send(0, packet[..].into());
            rig.run_for(ms(3));
        }
        rig.run_for(ms(400));
        let played = rig.recording.take().unwrap();
        let played = played.iter().map(|(_, packet)| &packet.bytes[..]).filter(|bytes| bytes[1] == 96);
        assert!(played.eq(&video), "seed {seed}: {:?}", rig.receiver(0).unwrap().stats());
    }
}

#[test]
fn a_further_payload_type_with_numbers_of_its_own_keeps_its_place_and_waits_only_once() {
    let mut run = rtp_run(7, 0..300);
    for packet in run.iter_mut().skip(9).step_by(10) {
        packet[1] = 100;
    }
    let mut pair = Pair::new(&SenderConfig::default());
    pair.play(&run, ms(2));
    pair.expect(&run);
    assert_eq!((pair.sender().resent, pair.receiver().link_loss()), (1, 0.0));
    assert!(pair.longest_delay() <= 3 * DELAY);
}
