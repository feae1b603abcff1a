//! Streams and agents that start, stop and start again.

use crate::harness::*;

#[test]
fn the_sequence_number_wraps_inside_a_block() {
    for config in fixed_and_default() {
        let mut pair = Pair::new(&config);
        let sent = rtp_run(7, 65_516..65_556);
        pair.lose([&sent[19], &sent[20], &sent[21]]);
        pair.play(&sent, ms(1));
        pair.expect(&sent);
        assert_eq!((pair.receiver().mended, pair.receiver().lost), (3, 0));
    }
}

#[test]
fn a_camera_that_restarts_with_a_new_ssrc_is_followed_at_once() {
    for config in fixed_and_default() {
        let mut pair = Pair::new(&config);
        let old = rtp_run(1, 100..120);
        let new = rtp_run(2, 110..140);
        pair.lose([&new[5]]);
        let sent = [old, new].concat();
        pair.play(&sent, ms(1));
        pair.expect(&sent);
        // The lost packet's repair takes the rest of its block, or a round trip.
        assert!(pair.longest_delay() < ms(7));
    }
}

#[test]
fn repair_for_an_old_ssrc_never_fills_a_gap_in_the_new_one() {
    let mut pair = Pair::new(&fixed());
    let old = rtp_run(1, 100..124);
    let new: Vec<_> = (100..124).map(|n| rtp(2, n, &noise(u64::from(n) + 1000, 300))).collect();
    // The old stream's repair comes late, while the same number is missing from the new one, which gets none.
    let restart = pair.rig.now() + ms(24);
    let lost = new[12].clone();
    pair.rule(move |now, _, packet| {
        let is_repair = is_own_packet(&packet.bytes) && packet.bytes.len() > 300;
        if is_repair && now < restart {
            vec![ms(30)]
        } else if is_repair || packet.bytes[..] == lost[..] {
            vec![]
        } else {
            once()
        }
    });
    pair.play(&[old.clone(), new.clone()].concat(), ms(1));
    pair.expect(&[old, without(&new, [12])].concat());
    let stats = pair.receiver();
    assert!(stats.repair_packets >= 9 && (stats.failed_checks, stats.lost) == (0, 1), "{stats:?}");
}

#[test]
fn a_camera_that_restarts_with_the_same_ssrc_is_followed() {
    for (first, pause) in
        [(0, 0), (0, 3000), (990, 0), (1010, 500), (1030, 0), (1500, 0), (30_000, 0), (50_000, 200)]
    {
        let mut pair = Pair::new(&fixed());
        let old = rtp_run(0, 1000..1040);
        let new: Vec<_> = (first..first + 200).map(|n| rtp(0, n, &noise(u64::from(n) + 7, 200))).collect();
        pair.lose([&new[150]]);
        pair.send(&old, ms(60));
        pair.rig.run_for(ms(pause));
        pair.play(&new, ms(1));
        pair.expect(&[old, new].concat());
        assert!(pair.longest_delay() <= LATENCY);
    }
}

#[test]
fn a_receiver_that_starts_mid_stream_delivers_at_once_and_counts_no_loss() {
    for (config, sent) in with_each_policy(both_runs(0..400)) {
        let mut pair = Pair::new(&config);
        pair.send(&sent[..203], ms(1));
        pair.rig.start_receiver(0, &config).unwrap();
        let before = pair.played().len();
        pair.lose([&sent[300]]);
        pair.play(&sent[203..], ms(1));
        let played = pair.played();
        assert!(played.len() >= 197 && played == sent[400 - played.len()..] && before + played.len() <= 400);
        assert_eq!((pair.receiver().lost, pair.receiver().mended), (0, 1));
    }
}

#[test]
fn a_sender_that_restarts_does_no_harm() {
    for (config, sent) in with_each_policy(both_runs(0..800)) {
        let mut pair = Pair::new(&config);
        pair.lose([&sent[100], &sent[700]]);
        pair.send(&sent[..403], ms(1));
        pair.rig.start_sender(&config).unwrap();
        pair.play(&sent[403..], ms(1));
        pair.expect(&sent);
        assert!(pair.longest_delay() <= LATENCY);
    }
}

#[test]
fn when_the_sender_dies_datagrams_wait_one_budget_at_most_and_then_pass() {
    let mut pair = Pair::new(&fixed());
    let sent = opaque_run(0..600);
    pair.send(&sent[..200], ms(1));
    pair.rig.sender = None;
    pair.send(&sent[200..], ms(1));
    pair.rig.run_for(DELAY);
    pair.expect(&sent);
    assert!(pair.longest_delay() <= LATENCY);
}

#[test]
fn delivery_and_repair_resume_after_an_outage() {
    for lost in [500, 2500, 5000, 40_000, 70_000] {
        for (config, sent) in with_each_policy(both_runs(0..lost + 3000)) {
            let mut pair = Pair::new(&config);
            let lost = lost as usize;
            pair.send(&sent[..200], Duration::from_micros(100));
            pair.rig.run_for(ms(10));
            pair.rule(|_, _, _| vec![]);
            pair.send(&sent[200..200 + lost], Duration::from_micros(100));
            pair.lose([&sent[lost + 2900]]);
            pair.play(&sent[200 + lost..], Duration::from_micros(100));
            let played = pair.played();
            assert!(played[..200] == sent[..200] && played.ends_with(&sent[200 + lost..]), "{lost} lost");
            // An outage is repaired in full, unless it is too long for the overhead cap or for the numbers to be followed.
            let recovered = &played[200..played.len() - 2800];
            let mut missing = sent[200..200 + lost].iter();
            assert!(recovered.iter().all(|bytes| missing.any(|original| original == bytes)));
            assert!(
                config == fixed() || lost > 500 || recovered.len() == lost,
                "{} of {lost}",
                recovered.len()
            );
            assert_eq!(pair.rig.score(0, &[], 0, LATENCY).duplicates, 0);
            assert!(pair.receiver().longest_wait <= LATENCY);
            assert!(config != fixed() || recovered.len() <= 3 && pair.longest_delay() <= LATENCY);
        }
    }
}

/// Sends 4000 packets a second with a clock of 90 kHz, and cuts the link while this many leave.
fn across_an_outage(run: &mut [Vec<u8>], lost: usize) -> Pair {
    for (packet, index) in run.iter_mut().zip(0u32..).filter(|(packet, _)| packet[..2] == [0x80, 96]) {
        packet[4..8].copy_from_slice(&(index / 100 * 2250).to_be_bytes());
    }
    let gap = Duration::from_micros(250);
    let mut pair = Pair::new(&config(|config| config.latency = ms(2000)));
    pair.send(&run[..8000], gap);
    pair.rule(|_, _, _| vec![]);
    pair.send(&run[8000..8000 + lost], gap);
    pair.rule(|_, _, _| once());
    pair.send(&run[8000 + lost..], gap);
    pair.rig.run_for(ms(2500));
    pair
}

#[test]
fn an_outage_of_thousands_of_packets_is_repaired_within_a_long_budget() {
    for mut run in both_runs(0..20_000) {
        let mut pair = across_an_outage(&mut run, 4200);
        pair.expect(&run);
        assert_eq!((pair.receiver().mended, pair.receiver().lost), (4200, 0));
    }
}

#[test]
fn an_outage_that_is_too_long_to_repair_is_counted_to_the_packet() {
    for lost in [14_000, 20_000, 50_000, 80_000] {
        for mut run in both_runs(0..lost as u32 + 20_000) {
            let mut pair = across_an_outage(&mut run, lost);
            let (played, stats) = (pair.played(), pair.receiver());
            assert!(played.ends_with(&run[8000 + lost..]), "{lost}");
            assert_eq!(stats.lost, (run.len() - played.len()) as u64, "{lost}: {stats:?}");
        }
    }
}

#[test]
fn a_camera_that_restarts_after_a_pause_has_lost_nothing() {
    let with_clock = |first: u32, ticks: u32| {
        let mut run = rtp_run(7, first..first + 2000);
        for (packet, index) in run.iter_mut().zip(0..) {
            packet[4..8].copy_from_slice(&(ticks + 90 * index).to_be_bytes());
        }
        run
    };
    // The pause would explain the jump in the numbers, but the clock starts anew.
    let (old, new) = (with_clock(0, 1_000_000), with_clock(22_000, 0));
    let mut pair = Pair::new(&SenderConfig::default());
    pair.send(&old, ms(1));
    pair.rig.run_for(ms(20_000));
    pair.play(&new, ms(1));
    pair.expect(&[old, new].concat());
    assert_eq!((pair.receiver().lost, pair.receiver().never_sent), (0, 0));
}

#[test]
fn a_loss_before_the_agents_have_met_is_repaired() {
    let mut pair = Pair::strangers(&fixed());
    let sent = rtp_run(7, 0..40);
    pair.lose([&sent[2]]);
    pair.play(&sent, Duration::from_micros(50));
    pair.expect(&sent);
}

#[test]
fn the_hello_is_repeated_with_back_off_until_it_is_answered() {
    let mut pair = Pair::strangers(&fixed());
    pair.rule(
        |now, from, _| if from != End::Sender && now < Time::ZERO + ms(4000) { vec![] } else { once() },
    );
    pair.send(&rtp_run(7, 0..390), ms(10));
    assert_eq!((pair.receiver().feedback_packets, pair.added().count()), (11, 0));
    pair.play(&rtp_run(7, 390..500), ms(10));
    assert!(pair.sender().repair_symbols > 0);
}

#[test]
fn repair_stops_ten_seconds_after_the_last_report() {
    let mut pair = Pair::new(&fixed());
    pair.send(&rtp_run(7, 0..100), ms(10));
    pair.rig.stop_receiver(0);
    let stopped = pair.rig.now();
    pair.play(&rtp_run(7, 100..1500), ms(10));
    let last = pair.added().last().unwrap().0 - stopped;
    assert!((ms(9800)..=ms(10_010)).contains(&last), "{last:?}");
}

#[test]
fn an_assumed_loss_is_repaired_with_no_way_back() {
    for sent in both_runs(0..400) {
        let mut pair = Pair::strangers(&config(|config| config.assume_loss = Some(0.05)));
        let victims = [sent[100].clone(), sent[300].clone()];
        pair.rule(move |_, from, packet| {
            if from != End::Sender || victims.iter().any(|victim| victim[..] == packet.bytes[..]) {
                vec![]
            } else {
                once()
            }
        });
        pair.play(&sent, ms(2));
        pair.expect(&sent);
    }
}

#[test]
fn idle_agents_need_no_waking() {
    for &policy in Scheme::ALL {
        for sent in both_runs(0..100) {
            let mut pair = Pair::new(&config(|config| config.policy = policy));
            pair.lose([&sent[50], &sent[99]]);
            pair.play(&sent, ms(1));
            pair.rig.run_for(ms(1000));
            assert_eq!(pair.rig.next_event(), None, "{policy}");
        }
    }
}

#[test]
fn hours_without_a_peer_cost_few_packets_and_leave_no_timer() {
    for has_sender in [true, false] {
        let mut pair = Pair::new(&SenderConfig::default());
        if has_sender {
            pair.rig.stop_receiver(0)
        } else {
            pair.rig.sender = None
        }
        pair.send(&rtp_run(7, 0..60), ms(500));
        pair.rig.medium.log.clear();
        pair.play(&rtp_run(7, 60..14_460), ms(500));
        let ours = pair.rig.medium.log.iter().filter(|(.., packet)| is_own_packet(&packet.bytes)).count();
        // A lone receiver keeps saying hello, once a second at most.
        assert!(ours <= if has_sender { 0 } else { 7200 }, "{ours}");
        pair.rig.run_for(ms(2000));
        assert_eq!(pair.rig.next_event(), None);
    }
}

#[test]
fn memory_stays_flat_as_streams_come_and_go() {
    let mut pair = Pair::new(&fixed());
    let mut buffered = |ssrcs: std::ops::Range<u32>| {
        for ssrc in ssrcs {
            pair.send(&rtp_run(ssrc, 0..10), ms(5));
        }
        pair.rig.sender.as_ref().unwrap().buffered_bytes() + pair.rig.receiver(0).unwrap().buffered_bytes()
    };
    let early = buffered(0..100);
    assert!(buffered(100..2000) <= early + early / 4);
    assert_eq!(pair.played().len(), 20_000);
}

#[test]
fn a_flood_behind_a_gap_cannot_pass_the_memory_ceiling() {
    let mut pair = Pair::new(&config(|config| {
        config.policy = Scheme::None;
        config.latency = ms(5000);
    }));
    let sent: Vec<_> = (0..8000).map(|n| rtp(7, n, &[n as u8; 8900])).collect();
    pair.lose([&sent[5]]);
    pair.send(&sent, Duration::from_micros(10));
    pair.rig.run_for(ms(5));
    assert!(pair.rig.receiver(0).unwrap().buffered_bytes() < 33 << 20);
    pair.expect(&without(&sent, [5]));
}
