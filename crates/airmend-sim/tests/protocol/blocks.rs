//! Blocks and their deadlines.

use crate::harness::*;

#[test]
fn the_last_packet_before_a_pause_is_repaired_in_time() {
    for (config, sent) in with_each_policy(both_runs(0..19)) {
        let mut pair = Pair::new(&config);
        pair.lose([&sent[18]]);
        pair.play(&sent, ms(1));
        pair.expect(&sent);
        assert!(pair.longest_delay() <= LATENCY);
    }
}

#[test]
fn a_few_packets_a_second_are_repaired_in_time() {
    for policy in [Scheme::default(), Scheme::Sfec, Scheme::Ered] {
        for sent in both_runs(0..60) {
            let mut pair = Pair::new(&config(|config| config.policy = policy));
            pair.lose(sent.iter().skip(4).step_by(9));
            pair.play(&sent, ms(300));
            pair.expect(&sent);
            assert!(pair.longest_delay() <= LATENCY, "{policy}");
        }
    }
}

#[test]
fn a_few_large_packets_a_second_are_repaired_within_the_cap() {
    let one_way = config(|config| config.assume_loss = Some(0.3));
    let greedy = config(|config| {
        config.policy = Scheme::Sfec;
        config.repair = 64;
    });
    for config in [SenderConfig::default(), one_way, greedy] {
        let mut pair = Pair::new(&config);
        let has_return_path = config.assume_loss.is_none();
        let sent: Vec<_> = (0..200).map(|n| rtp(7, n, &noise(n.into(), 1200))).collect();
        let mut victims: Vec<_> = sent.iter().skip(24).step_by(9).cloned().collect();
        pair.rule(move |_, from, packet| {
            let is_lost = victims.extract_if(.., |victim| victim[..] == packet.bytes[..]).count() > 0;
            if is_lost || from != End::Sender && !has_return_path { vec![] } else { once() }
        });
        pair.play(&sent, ms(250));
        pair.expect(&sent);
        assert!(pair.longest_delay() <= LATENCY);
        // The stream is slower than the cap's floor of 8000 bytes a second, and the bucket starts full.
        let allowed = 8 * (pair.rig.now() - Time::ZERO).as_millis() as usize + 8000;
        assert!(pair.added().map(|(.., packet)| packet.ip_bytes()).sum::<usize>() <= allowed);
    }
}

/// These choose their own windows, by the frame or by the budget.
#[test]
fn no_policy_leaves_part_of_a_huge_frame_unprotected() {
    let trace = FrameTrace::from_types([(airmend_media::FrameType::I, 700 * 286)].repeat(8), ms(200), false);
    let sent: Vec<_> = trace.packetize(Packaging::Rtp, 300, 1).collect();
    let victims =
        || sent.iter().filter(|packet| packet.frame == 6).skip(9).step_by(46).map(|packet| &packet.bytes);
    for policy in [Scheme::Auto, Scheme::Pfr, Scheme::OnlyFec, Scheme::OnlyPfr] {
        let mut pair = Pair::strangers(&config(|config| {
            config.policy = policy;
            config.assume_loss = Some(0.1);
        }));
        let lost: Vec<_> = victims().cloned().collect();
        pair.rule(move |_, from, packet| {
            if from != End::Sender || lost.iter().any(|bytes| bytes[..] == packet.bytes[..]) {
                vec![]
            } else {
                once()
            }
        });
        pair.rig.play(sent.iter().cloned());
        pair.rig.run_for(ms(400));
        assert_eq!((pair.played().len(), pair.receiver().mended), (sent.len(), 16), "{policy}");
    }
}

#[test]
fn a_frame_of_a_thousand_packets_is_protected_throughout() {
    for sent in both_runs(0..1000) {
        let mut pair = Pair::new(&config(|config| {
            config.policy = Scheme::Sfec;
            config.block = Some(128);
        }));
        pair.lose(sent.iter().skip(9).step_by(66));
        pair.play(&sent, Duration::from_micros(10));
        pair.expect(&sent);
    }
}

#[test]
fn a_block_beyond_repair_is_delivered_as_it_arrived_by_the_deadline() {
    for sent in both_runs(0..40) {
        let mut pair = Pair::new(&fixed());
        pair.lose(&sent[17..21]);
        pair.play(&sent, ms(1));
        pair.expect(&without(&sent, 17..21));
        assert!((ms(90)..=LATENCY).contains(&pair.longest_delay()));
        assert_eq!(pair.receiver().lost, 4);
    }
}

#[test]
fn interleaving_spreads_a_burst_over_blocks() {
    for sent in both_runs(0..64) {
        let mut pair = Pair::new(&config(|config| {
            config.policy = Scheme::Sfec;
            config.interleave = 4;
        }));
        pair.lose(&sent[40..52]);
        pair.play(&sent, ms(1));
        pair.expect(&sent);
    }
}

#[test]
fn the_shorter_budget_holds_whichever_agent_has_it() {
    let short = config(|config| {
        config.policy = Scheme::Sfec;
        config.latency = ms(30);
    });
    for short_at_sender in [true, false] {
        let mut pair = Pair::strangers(&fixed());
        if short_at_sender {
            pair.rig.start_sender(&short).unwrap();
        } else {
            pair.rig.start_receiver(0, &short).unwrap();
        }
        let sent = rtp_run(7, 0..83);
        pair.lose(sent[41..45].iter().chain([&sent[82]]));
        pair.play(&sent, ms(1));
        pair.expect(&without(&sent, 41..45));
        assert!(pair.longest_delay() <= ms(30));
        assert_eq!(pair.rig.receiver(0).unwrap().unheeded_latency(), None);
    }
}
