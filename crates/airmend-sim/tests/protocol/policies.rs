//! The policies, and the estimates that they stand on.

use airmend_media::FrameType::{B, I, P};

use crate::harness::*;

#[test]
fn ered_leaves_under_two_in_a_thousand_at_five_percent() {
    let trace = FrameTrace::camera(4e6, 60, 1);
    for (packaging, size) in
        PACKAGINGS.into_iter().flat_map(|packaging| [(packaging, 1200), (packaging, 1472)])
    {
        let mut rig = rig(lossy(0.05, 2), &config(|config| config.policy = Scheme::Ered));
        let score = screen(&mut rig, &trace, packaging, size, LATENCY);
        assert!(
            score.residual_loss < 0.002 && rig.traffic.largest <= 1472,
            "{packaging:?} {size}: {}",
            score.residual_loss
        );
    }
}

#[test]
fn reports_give_the_loss_the_bursts_and_the_round_trip() {
    let mut rig = rig(
        link(|link| link.loss = Loss::Bursts { rate: 0.1, length: 3.0 }),
        &config(|config| config.policy = Scheme::None),
    );
    let trace = FrameTrace::camera(4e6, 60, 1);
    let mut loss = 0.0;
    let mut burst = 0.0;
    let mut packets = trace.packetize(Packaging::Rtp, 1200, 1).peekable();
    for second in 11..=60 {
        rig.play(std::iter::from_fn(|| packets.next_if(|packet| packet.frame < 30 * second)));
        let signals = rig.sender.as_ref().unwrap().estimate();
        assert!((0.04..0.18).contains(&signals.loss), "{signals:?}");
        assert!(signals.round_trip.unwrap().abs_diff(2 * DELAY) < ms(1) && signals.queue_delay < ms(1));
        loss += signals.loss / 50.0;
        burst += signals.burst / 50.0;
    }
    assert!((0.09..0.11).contains(&loss) && (2.6..3.4).contains(&burst), "{loss} in bursts of {burst}");
}

/// The repair for each block of 8 once the radio has reported its counters for this loss per attempt.
fn repair_per_block(policy: Scheme, loss: f64, queue: f64) -> u64 {
    let settings = config(|config| {
        config.policy = policy;
        config.attempts = Some(4);
        config.assume_loss = Some(0.0);
        config.max_overhead = 9.0;
    });
    let mut sender = settings.build(1).unwrap();
    let retries = 1e6 * (loss + loss.powi(2) + loss.powi(3));
    let failed = 1e6 * loss.powi(4);
    // Highway's GOP, with its frames rounded to whole packets.
    let gop = [(I, 3700), (P, 900), (B, 300), (B, 300), (P, 900), (B, 300), (B, 300), (B, 300), (B, 300)];
    let media: Vec<_> = FrameTrace::from_types(gop.repeat(20), ms(33), false)
        .packetize(Packaging::Rtp, 1014, 1)
        .map(|packet| packet.bytes)
        .collect();
    let mut before = 0;
    for block in media.chunks(8) {
        before = sender.stats().repair_symbols;
        sender.handle(
            Time::ZERO,
            radio(RadioSample::new(1_000_000, retries as u32, failed as u32, Some(queue))),
        );
        for media in block {
            sender.handle(Time::ZERO, SenderInput::Media(media[..].into()));
        }
        poll_sender(&mut sender, Time::ZERO);
    }
    sender.stats().repair_symbols - before
}

#[test]
fn each_policy_responds_to_loss_and_queue_as_in_lins_table_vi() {
    let losses = [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7];
    let row = |policy, queue| losses.map(|loss| repair_per_block(policy, loss, queue));
    assert_eq!(row(Scheme::None, 0.0), [0; 7]);
    assert_eq!((row(Scheme::Sfec, 0.0), row(Scheme::Sfec, 45.0)), ([3; 7], [3; 7]));
    assert_eq!(
        (row(Scheme::Red, 0.0), row(Scheme::Red, 30.0), row(Scheme::Red, 45.0)),
        ([3; 7], [2; 7], [0; 7])
    );
    assert_eq!(
        (row(Scheme::Acfec, 0.0), row(Scheme::Acfec, 45.0)),
        ([0, 1, 2, 3, 5, 7, 8], [0, 1, 2, 3, 5, 7, 8])
    );
    assert_eq!((row(Scheme::Ered, 0.0), row(Scheme::Ered, 45.0)), ([0, 1, 2, 3, 5, 7, 8], [0; 7]));
    assert_eq!(row(Scheme::Ered, 30.0), [0, 1, 1, 2, 3, 5, 5]);
}

#[test]
fn the_estimate_from_retries_puts_nine_tenths_on_the_new_sample() {
    let mut sender = config(|config| config.attempts = Some(4)).build(1).unwrap();
    // 1 + p + p² + p³ attempts for each packet, at p = 0.3 and then 0.6.
    for (retries, expected) in [(417, 0.3), (1176, 0.57), (1176, 0.597)] {
        sender.handle(Time::ZERO, radio(RadioSample::new(1000, retries, 0, None)));
        sender.handle(Time::ZERO, SenderInput::Media(b"media"[..].into()));
        poll_sender(&mut sender, Time::ZERO);
        assert!((sender.estimate().attempt_loss.unwrap() - expected).abs() < 1e-6);
    }
}

#[test]
fn ered_gives_more_repair_the_longer_a_loss_would_last() {
    let repair_for = |gop: usize| {
        let frames = (0..900).map(|index| if index % gop == 0 { (I, 8000) } else { (P, 8000) }).collect();
        let settings = config(|config| {
            config.policy = Scheme::Ered;
            config.assume_loss = Some(0.03);
        });
        let mut rig = rig(lossy(0.0, 1), &settings);
        screen(&mut rig, &FrameTrace::from_types(frames, ms(33), false), Packaging::Rtp, 1014, LATENCY);
        let stats = rig.sender.as_ref().unwrap().stats();
        (stats.repair_symbols as f64 / stats.blocks as f64).round()
    };
    assert_eq!([1, 10, 250].map(repair_for), [3.0, 4.0, 5.0]);
}
