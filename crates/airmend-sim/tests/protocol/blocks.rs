//! Blocks and their deadlines.

use crate::harness::*;

#[test]
fn the_last_packet_before_a_pause_is_repaired_in_time() {
    for sent in both_runs(0..19) {
        let mut pair = Pair::new(&fixed());
        pair.lose([&sent[18]]);
        pair.play(&sent, ms(1));
        pair.expect(&sent);
        assert!(pair.longest_delay() <= LATENCY);
    }
}

#[test]
fn a_few_packets_a_second_are_repaired_in_time() {
    for &policy in
        Scheme::ALL.iter().filter(|policy| [Scheme::default(), Scheme::Sfec, Scheme::Ered].contains(policy))
    {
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
fn a_frame_of_a_thousand_packets_is_protected_throughout() {
    for sent in both_runs(0..1000) {
        let mut pair = Pair::new(&config(|config| (config.policy, config.block) = (Scheme::Sfec, Some(128))));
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
        let mut pair = Pair::new(&config(|config| (config.policy, config.interleave) = (Scheme::Sfec, 4)));
        pair.lose(&sent[40..52]);
        pair.play(&sent, ms(1));
        pair.expect(&sent);
    }
}

#[test]
fn the_shorter_budget_holds_whichever_agent_has_it() {
    let short = config(|config| (config.policy, config.latency) = (Scheme::Sfec, ms(30)));
    for short_at_sender in [true, false] {
        let mut pair = Pair::strangers(&fixed());
        if short_at_sender { pair.rig.start_sender(&short) } else { pair.rig.start_receiver(0, &short) }
            .unwrap();
        let sent = rtp_run(7, 0..83);
        pair.lose(sent[41..45].iter().chain([&sent[82]]));
        pair.play(&sent, ms(1));
        pair.expect(&without(&sent, 41..45));
        assert!(pair.longest_delay() <= ms(30));
        assert_eq!(pair.rig.receiver(0).unwrap().unheeded_latency(), None);
    }
}
