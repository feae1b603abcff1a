//! What the operator is told.

use crate::harness::*;

#[test]
fn the_totals_add_up() {
    let trace = FrameTrace::camera(2e6, 20, 1);
    for packaging in PACKAGINGS {
        let mut rig = rig(lossy(0.0, 1), &fixed());
        let mut packets = trace.packetize(packaging, 1200, 1).peekable();
        rig.play(std::iter::from_fn(|| packets.next_if(|packet| packet.frame < 30)));
        rig.medium.set_loss(0, Loss::Independent(0.15));
        rig.play(std::iter::from_fn(|| packets.next_if(|packet| packet.frame < 570)));
        rig.medium.set_loss(0, Loss::Independent(0.0));
        rig.play(packets);
        rig.run_for(ms(500));

        let stats = rig.receiver(0).unwrap().stats();
        let sent = rig.traffic.sources;
        let missed = rig.score(0, &trace.frames, 0, ms(500)).residual_loss * sent as f64;
        assert!(stats.lost > 0 && stats.mended > stats.lost);
        assert_eq!(
            (stats.delivered + stats.lost, stats.lost),
            (sent, missed.round() as u64),
            "{packaging:?}"
        );
        assert_eq!(
            stats.received + stats.mended,
            stats.delivered + stats.late + stats.duplicates,
            "{packaging:?}"
        );
    }
}

#[test]
fn another_wire_version_is_named_and_ignored_while_media_packets_flow() {
    let mut pair = Pair::strangers(&config(|config| config.assume_loss = Some(0.05)));
    let sent = opaque_run(0..100);
    let lost = sent[50].clone();
    pair.rule(move |_, _, packet| {
        if is_own_packet(&packet.bytes) {
            packet.bytes = [&packet.bytes[..4], &[9], &packet.bytes[5..]].concat().into();
        }
        if packet.bytes[..] == lost[..] { vec![] } else { once() }
    });
    pair.play(&sent, ms(1));
    pair.expect(&without(&sent, [50]));
    assert!(pair.sender().repair_symbols > 0);
    assert_eq!(pair.receiver().rejected.wrong_version, pair.added().count() as u64);
    assert_eq!(
        (pair.sender().rejected.their_version, pair.receiver().rejected.their_version),
        (Some(9), Some(9))
    );
}

#[test]
fn a_receiver_that_cannot_tell_the_sender_of_its_shorter_budget_knows_it() {
    let mut pair = Pair::strangers(&config(|config| config.assume_loss = Some(0.05)));
    pair.rig.start_receiver(0, &config(|config| config.latency = ms(30))).unwrap();
    pair.rule(|_, from, _| if from == End::Sender { once() } else { vec![] });
    pair.send(&rtp_run(7, 0..300), ms(10));
    assert_eq!(pair.rig.receiver(0).unwrap().unheeded_latency(), Some(LATENCY));
}

#[test]
fn a_setting_out_of_range_is_named() {
    let error = config(|config| config.mtu = 100).check().unwrap_err();
    assert_eq!(error.to_string(), "mtu must be from 576 to 65535 bytes");
    assert!(config(|config| config.assume_loss = Some(f64::NAN)).check().is_err());
}
