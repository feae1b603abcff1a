//! Feedback in RTCP, between our own agents and with a plain player, and RIST.

use airmend_core::{Feedback, Format, Reason};

use crate::harness::*;

const SSRC: u32 = 8;

fn rtcp() -> SenderConfig {
    config(|config| config.feedback = Feedback::Rtcp)
}

fn rist() -> SenderConfig {
    config(|config| config.format = Format::Rist)
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// A report that `highest` has come, and a NACK for `first` and those in `following`.
fn nack(highest: u32, first: u32, following: u32) -> Vec<u8> {
    words(&[0x81c9_0007, 1, SSRC, 0, highest, 0, 0, 0, 0x81cd_0003, 1, SSRC, first << 16 | following])
}

/// A sender with nothing but a plain player beyond it.
struct Alone {
    sender: Sender,
    now: Time,
}

impl Alone {
    fn after(config: SenderConfig, media: &[Vec<u8>]) -> Self {
        let mut alone = Self { sender: config.build(1).unwrap(), now: Time::ZERO };
        assert_eq!(alone.send(media), []);
        alone
    }

    /// Each of these returns what the sender adds.
    fn send(&mut self, media: &[Vec<u8>]) -> Sent {
        let mut added = Vec::new();
        for packet in media {
            assert_eq!(self.sender.handle(self.now, SenderInput::Media(packet[..].into())), Verdict::Forward);
            added.extend(self.wait(ms(1)));
        }
        added
    }

    fn hear(&mut self, compound: &[u8]) -> Sent {
        let verdict = self.sender.handle(self.now, SenderInput::Packet(received(Port::Media, compound)));
        assert_eq!(verdict, Verdict::Forward);
        poll_sender(&mut self.sender, self.now)
    }

    fn wait(&mut self, span: Duration) -> Sent {
        self.now += span;
        poll_sender(&mut self.sender, self.now)
    }
}

fn copies(media: &[Vec<u8>], indices: &[usize]) -> Sent {
    indices.iter().map(|&index| (TransmitKind::Retransmission, media[index].clone())).collect()
}

#[test]
fn a_player_gets_copies_only_by_the_flag_and_never_an_agent_packet() {
    let media = rtp_run(SSRC, 0..400);
    assert_eq!(Alone::after(SenderConfig::default(), &media[..20]).hear(&nack(19, 3, 2)), []);

    let mut alone = Alone::after(rtcp(), &media[..20]);
    assert_eq!(alone.sender.reason(), Reason::NoRtcp);
    assert_eq!(alone.hear(&nack(19, 0, 2)), copies(&media, &[0, 2]));
    assert_eq!(alone.send(&media[20..]), []);
    // A player's buffer is longer than our own budget.
    assert_eq!(alone.hear(&nack(399, 5, 0)), copies(&media, &[5]));
    assert_eq!(alone.sender.reason(), Reason::PlayerRequests);
}

#[test]
fn a_copy_is_sent_again_once_a_later_packet_has_overtaken_it() {
    let media = rtp_run(SSRC, 0..200);
    let mut alone = Alone::after(rtcp(), &media[..100]);
    // The player is 80 ms behind, as past a long queue.
    assert_eq!(alone.hear(&nack(19, 10, 0)), copies(&media, &[10]));
    alone.send(&media[100..140]);
    assert_eq!(alone.hear(&nack(59, 10, 0)), []);
    assert_eq!(alone.hear(&nack(100, 10, 0)), copies(&media, &[10]));
}

#[test]
fn a_nack_that_has_waited_for_the_players_turn_is_not_taken_for_a_queue() {
    let media = rtp_run(SSRC, 0..400);
    let alone_nack = |first: u32| words(&[0x81cd_0003, 9, SSRC, first << 16]);
    let mut alone = Alone::after(rtcp(), &media);
    assert_eq!(alone.hear(&alone_nack(398)), copies(&media, &[398]));
    assert_eq!(alone.hear(&alone_nack(100)), copies(&media, &[100]));
}

#[test]
fn a_player_that_saves_up_its_nacks_gets_two_copies() {
    let media = rtp_run(SSRC, 0..400);
    let mut alone = Alone::after(rtcp(), &media[..100]);
    assert_eq!(alone.hear(&nack(99, 90, 1)), copies(&media, &[90, 91]));
    alone.send(&media[100..]);
    let saved_up = [nack(399, 150, 0), words(&[0x81cd_0004, 1, SSRC, 200 << 16, 390 << 16])].concat();
    assert_eq!(alone.hear(&saved_up), copies(&media, &[150, 200, 390, 200, 390]));
}

#[test]
fn what_is_asked_for_again_comes_after_what_is_new() {
    let media = rtp_run(SSRC, 0..60);
    let mut alone = Alone::after(rtcp(), &media[..20]);
    assert_eq!(alone.hear(&nack(19, 10, 0)), copies(&media, &[10]));
    alone.send(&media[20..]);
    assert_eq!(alone.hear(&nack(59, 10, 1 << 15)), copies(&media, &[26, 10]));
}

#[test]
fn a_flood_of_nacks_stays_within_the_cap() {
    let mut alone = Alone::after(
        config(|config| {
            config.feedback = Feedback::Rtcp;
            config.max_overhead = 0.1;
        }),
        &[],
    );
    for first in (0..5000).step_by(10) {
        alone.send(&rtp_run(SSRC, first..first + 10));
        alone.hear(&words(&[0x80cc_0003, SSRC, 0x5249_5354, first.saturating_sub(500) << 16 | 0xffff]));
    }
    let stats = alone.sender.stats();
    let share = stats.added_bytes as f64 / stats.source_bytes as f64;
    assert!((0.08..0.11).contains(&share) && stats.capped > 0, "{share}");
}

#[test]
fn after_a_loss_the_last_packet_before_a_pause_is_repeated() {
    let media = rtp_run(SSRC, 0..30);
    let mut alone = Alone::after(rtcp(), &media[..20]);
    assert_eq!(alone.wait(ms(500)), []);
    alone.hear(&nack(19, 3, 0));
    alone.send(&media[20..]);
    let added: Sent = (0..100).flat_map(|_| alone.wait(ms(10))).collect();
    assert_eq!((added, alone.sender.poll_timeout()), (copies(&media, &[29, 29]), None));
}

#[test]
fn a_players_run_lengths_give_the_loss_and_its_bursts_even_if_they_overlap() {
    let mut alone = Alone::after(rtcp(), &rtp_run(SSRC, 0..100));
    for first in (100..3000).step_by(100) {
        alone.send(&rtp_run(SSRC, first..first + 100));
        // Of each hundred, 96 arrive and 4 are lost.
        let span = (first - 100) << 16 | (first + 100);
        alone.hear(&words(&[0x80cf_0006, 1, 0x0100_0004, SSRC, span, 0x4060_0004, 0x4060_0004]));
    }
    let path = alone.sender.estimate();
    assert!((path.loss - 0.04).abs() < 0.002 && (path.burst - 4.0).abs() < 0.3, "{path:?}");
}

#[test]
fn two_players_that_report_on_one_flow_both_count() {
    let mut alone = Alone::after(rtcp(), &rtp_run(SSRC, 0..100));
    for end in (200..4000).step_by(100) {
        alone.send(&rtp_run(SSRC, end - 100..end));
        for reporter in [1, 2] {
            alone.hear(&words(&[0x81c9_0007, reporter, SSRC, 25 << 24 | (end / 10), end - 1, 0, 0, 0]));
        }
    }
    let path = alone.sender.estimate();
    assert!((path.loss - 0.1).abs() < 0.002 && path.receivers == 2, "{path:?}");
}

#[test]
fn two_agents_mend_a_stream_by_rtcp_alone() {
    let trace = FrameTrace::camera(4e6, 20, 1);
    for (config, packaging) in
        [(rtcp(), Packaging::Rtp), (rist(), Packaging::Ts), (rist(), Packaging::Opaque)]
    {
        let mut rig = rig(lossy(0.05, 1), &config);
        let score = screen(&mut rig, &trace, packaging, 1316, LATENCY);
        assert_eq!(score.decodable_frames, 1.0, "{packaging:?}");
        assert!(rig.traffic.byte_overhead() < 0.1, "{packaging:?}: {}", rig.traffic.byte_overhead());
    }
}

#[test]
fn loss_pattern_does_as_well_by_run_lengths_in_rtcp_as_by_our_reports() {
    let [native, standard] = [Feedback::Native, Feedback::Rtcp].map(|feedback| {
        let config = config(|config| {
            config.policy = Scheme::LossPattern;
            config.feedback = feedback;
            config.latency = ms(500);
        });
        let mut rig = rig(link(|link| link.loss = Loss::Bursts { rate: 0.06, length: 2.0 }), &config);
        let score = screen(&mut rig, &FrameTrace::camera(2e6, 120, 1), Packaging::Rtp, 1200, ms(500));
        let sent = *rig.sender.as_ref().unwrap().stats();
        assert_eq!(sent.resent, 0);
        [score.residual_loss, sent.repair_symbols as f64]
    });
    for (native, standard) in native.into_iter().zip(standard) {
        assert!((standard / native - 1.0).abs() < 0.1, "{standard} against {native}");
    }
}

#[test]
fn rist_delays_nothing_without_a_gap_and_finds_a_lost_last_packet() {
    let media: Vec<_> = (0..200).map(|index| [&[0x47][..], &noise(index, 187)].concat()).collect();
    let mut pair = Pair::strangers(&rist());
    pair.play(&media[..100], ms(1));
    pair.expect(&media[..100]);
    assert_eq!(pair.longest_delay(), Duration::ZERO);

    let mut victims = vec![media[150].clone(), media[198].clone(), media[199].clone()];
    pair.rule(move |_, _, packet| match victims.iter().position(|victim| packet.bytes.ends_with(victim)) {
        Some(index) => {
            victims.remove(index);
            vec![]
        }
        None => once(),
    });
    pair.play(&media[100..], ms(1));
    pair.expect(&media[100..]);
}

#[test]
fn rist_carries_rtp_as_it_is_but_for_the_last_bit_of_its_ssrc() {
    let mut pair = Pair::strangers(&rist());
    let expected = rtp_run(SSRC, 65_500..65_600);
    pair.lose([&expected[36]]);
    pair.play(&rtp_run(SSRC + 1, 65_500..65_600), ms(1));
    pair.expect(&expected);
    let marked =
        pair.rig.medium.log.iter().filter(|(.., packet)| packet.bytes[1] == 96 && packet.bytes[11] % 2 == 1);
    assert_eq!(marked.count(), 1);
}

#[test]
fn on_a_link_that_is_too_slow_rist_delivers_as_much_as_no_agent() {
    for (latency, queue) in [(100, 100), (1000, 100), (1000, 20), (1000, 400)] {
        let [bare, mended] = [None, Some(rist())].map(|config| {
            let slow = link(|link| {
                link.rate = Some(3e6);
                link.queue = queue;
            });
            let mut rig = Rig::new(slow, 1, 1);
            if let Some(mut config) = config {
                config.latency = ms(latency);
                rig.start(&config).unwrap();
            }
            1.0 - screen(&mut rig, &FrameTrace::camera(4e6, 20, 1), Packaging::Ts, 1316, ms(3000))
                .residual_loss
        });
        assert!(mended > 0.97 * bare, "{latency} ms, {queue} packets: {mended} against {bare}");
    }
}

#[test]
fn repeated_nacks_do_not_flood_a_link_that_can_take_no_more() {
    let media: Vec<_> = (0..8000).map(|number| rtp(SSRC, number as u16, &noise(number, 1200))).collect();
    for (name, config) in [("rtcp", rtcp()), ("rist", rist())] {
        for is_policed in [false, true] {
            // The stream has 5 Mbit/s.
            let narrow = link(|link| {
                link.delay = ms(10);
                if is_policed {
                    link.policer = Some(4e6);
                } else {
                    link.rate = Some(4e6);
                    link.queue = 20;
                }
            });
            let mut rig = rig(narrow, &config);
            for packet in &media {
                rig.send(0, packet[..].into());
                rig.run_for(ms(2));
            }
            let stats = rig.sender.as_ref().unwrap().stats();
            let offered = 1.0 + stats.added_bytes as f64 / stats.source_bytes as f64;
            assert!(
                stats.requests > 100 && offered < 1.3,
                "{name}, policed {is_policed}: {offered:.2}, {stats:?}"
            );
        }
    }
}
