//! What must hold whatever the link does.

use std::collections::HashMap;

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use rand::{Rng as _, SeedableRng};
use rand_pcg::Pcg64Mcg;
use xxhash_rust::xxh3::xxh3_64;

use crate::harness::*;

/// Loses, delays and doubles packets in both directions.
fn impair(pair: &mut Pair, seed: u64, loss: f64, doubling: f64, jitter: u64) {
    let mut rng = Pcg64Mcg::seed_from_u64(seed);
    pair.rule(move |_, _, _| {
        let copies = usize::from(!rng.random_bool(loss)) + usize::from(rng.random_bool(doubling));
        (0..copies)
            .map(|_| {
                Duration::from_micros(if rng.random_bool(0.3) {
                    rng.random_range(0..=1000 * jitter)
                } else {
                    0
                })
            })
            .collect()
    });
}

/// The positions in `sent` of what was played. A datagram that was never sent fails the test.
fn positions(sent: &[Vec<u8>], played: &[Vec<u8>]) -> Vec<usize> {
    let index: HashMap<_, _> = sent.iter().zip(0..).collect();
    played.iter().map(|bytes| index[bytes]).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn rtp_is_never_wrong_repeated_or_out_of_order(
        seed: u64, policy in select(plain_policies()), loss in 0.0..0.7, doubling in 0.0..0.3, jitter in 0..400u64, gap in 100..5000u64,
    ) {
        let mut pair = Pair::strangers(&config(|config| config.policy = policy));
        let sent = rtp_run(7, 65_000..66_000);
        pair.send(&sent[..2], ms(1));
        impair(&mut pair, seed, loss, doubling, jitter);
        pair.play(&sent[2..], Duration::from_micros(gap));
        let positions = positions(&sent, &pair.played());
        prop_assert!(positions.len() > 150 && positions.is_sorted_by(|a, b| a < b));
    }

    /// Media packets suffer anything. Announcements get through, if out of order, so that all count as announced.
    #[test]
    fn announced_datagrams_are_never_wrong_repeated_or_out_of_order(
        seed: u64, policy in select(plain_policies()), loss in 0.0..0.7, doubling in 0.0..0.3, jitter in 0..400u64, gap in 100..5000u64,
    ) {
        let mut pair = Pair::new(&config(|config| config.policy = policy));
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        pair.rule(move |_, _, packet| {
            let (loss, jitter) = if is_own_packet(&packet.bytes) { (0.0, jitter.min(60)) } else { (loss, jitter) };
            let copies = usize::from(!rng.random_bool(loss)) + usize::from(rng.random_bool(doubling));
            (0..copies).map(|_| ms(if rng.random_bool(0.3) { rng.random_range(0..=jitter) } else { 0 })).collect()
        });
        let sent = opaque_run(0..1000);
        pair.play(&sent, Duration::from_micros(gap));
        let positions = positions(&sent, &pair.played());
        prop_assert!(positions.len() > 150 && positions.is_sorted_by(|a, b| a < b));
    }

    /// A link that keeps the order must not lose it through us, even when announcements are lost too.
    #[test]
    fn loss_alone_never_reorders_or_repeats(
        seed: u64, policy in select(plain_policies()), packaging in select(&PACKAGINGS[..]),
        loss in 0.0..0.5, burst in 1.0..30.0, one_way: bool,
    ) {
        let medium = link(|link| {
            link.loss = Loss::Bursts { rate: loss, length: burst };
            link.seed = seed;
            link.one_way = one_way;
        });
        let agents = config(|config| {
            config.policy = policy;
            config.assume_loss = one_way.then_some(0.2);
        });
        let mut rig = rig(medium, &agents);
        let score = screen(&mut rig, &FrameTrace::camera(1e6, 8, seed), packaging, 600, LATENCY);
        prop_assert!(score.residual_loss < 0.9);
    }

    #[test]
    fn under_any_impairment_nothing_is_invented(seed: u64, policy in select(plain_policies()), loss in 0.0..0.7, jitter in 0..400u64) {
        let mut pair = Pair::new(&config(|config| config.policy = policy));
        impair(&mut pair, seed, loss, 0.2, jitter);
        let sent = opaque_run(0..1000);
        pair.play(&sent, ms(1));
        prop_assert!(positions(&sent, &pair.played()).len() > 150);
    }

    #[test]
    fn with_no_receiving_agent_the_player_gets_exactly_the_media(policy in select(plain_policies()), seed: u64, len in 0..2000usize) {
        let mut pair = Pair::strangers(&config(|config| config.policy = policy));
        pair.rig.stop_receiver(0);
        let sent = [rtp_run(7, 0..50), (0..50).map(|n| noise(seed ^ n, len)).collect()].concat();
        pair.play(&sent, ms(7));
        pair.expect(&sent);
    }

    /// Agent packets are changed at random and given a good checksum, so that they reach the code behind it.
    #[test]
    fn forged_packets_cause_no_panic_and_no_busy_loop(seed: u64, policy in select(plain_policies())) {
        let mut pair = Pair::new(&config(|config| config.policy = policy));
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        pair.rule(move |_, _, packet| {
            if is_own_packet(&packet.bytes) && rng.random_bool(0.3) {
                let mut bytes = packet.bytes[..packet.bytes.len() - 4].to_vec();
                let at = rng.random_range(6..bytes.len().min(70));
                bytes[at] = [0, 1, 0x7f, 0x80, 0xff, rng.random()][rng.random_range(0..6)];
                bytes.extend((xxh3_64(&bytes) as u32).to_be_bytes());
                packet.bytes = bytes.into();
            }
            if rng.random_bool(0.1) { vec![] } else { once() }
        });
        let sent: Vec<_> = rtp_run(7, 0..500).into_iter().zip(opaque_run(0..500)).flat_map(<[_; 2]>::from).collect();
        pair.play(&sent, ms(1));
        prop_assert!(positions(&sent, &pair.played()).len() > 500);
    }
}

#[test]
fn every_datagram_of_any_size_is_carried_or_counted() {
    let mut sender = fixed().build(1).unwrap();
    let mut receiver = receiver(&fixed(), 2);
    let mut offered = 0;
    for len in (0..200).chain([1472, 9001, 65_507]) {
        let forged = [&b"\x0aair\x01"[..], &noise(1, len.min(65_502))].concat();
        offered += 1;
        for (bytes, as_media, as_reply) in [
            (noise(len as u64, len), Verdict::Forward, Verdict::Forward),
            (forged, Verdict::Consumed, Verdict::Consumed),
        ] {
            let before = sender.stats().source_bytes;
            assert_eq!(sender.handle(Time::ZERO, SenderInput::Media(bytes[..].into())), as_media);
            assert!(sender.stats().source_bytes > before + bytes.len() as u64, "with headers");
            assert_eq!(
                sender.handle(Time::ZERO, SenderInput::Packet(received(Port::Media, &bytes))),
                as_reply
            );
            receive(&mut receiver, Time::ZERO, Port::Media, &bytes);
        }
    }
    assert_eq!(sender.stats().rejected.malformed, offered);
    assert_eq!((receiver.stats().delivered, receiver.stats().rejected.malformed), (offered, offered));
}
