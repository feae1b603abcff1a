//! What `auto` must reach: 4 Mbit/s for 500 GOPs, a round trip of 4 ms, and no grace.

use airmend_core::PathKind;
use airmend_media::FrameType::{B, I, P};
use airmend_sim::Traffic;

use crate::harness::*;

const GOPS: usize = 500;
const FIVE_PERCENT: Loss = Loss::Independent(0.05);
const BURSTS: Loss = Loss::Bursts { rate: 0.15, length: 4.0 };

fn trace() -> FrameTrace {
    FrameTrace::camera(4e6, GOPS + 2, 1)
}

struct Case {
    medium: LinkSettings,
    agents: SenderConfig,
    size: usize,
}

fn case(loss: Loss) -> Case {
    let mut medium = LinkSettings::default();
    medium.loss = loss;
    medium.delay = DELAY;
    Case { medium, agents: SenderConfig::default(), size: 1200 }
}

impl Case {
    fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    fn one_way(self, burst: f64) -> Self {
        self.with(|case| {
            case.medium.one_way = true;
            case.agents.assume_loss = Some(0.05);
            case.agents.assume_burst = burst;
        })
    }

    /// Streams without sequence numbers, and full-size ones, may each take three points more.
    #[track_caller]
    fn reaches(&self, decodable: f64, overhead: f64, median_ms: u64) {
        for packaging in PACKAGINGS {
            let mut rig = rig(Link::new(self.medium.clone()).unwrap(), &self.agents);
            let score = screen(&mut rig, &trace(), packaging, self.size, self.agents.latency);
            let is_rtp = packaging == Packaging::Rtp;
            let bytes = rig.traffic.byte_overhead();
            let delay = score.median_delay;
            let figures = format!(
                "{packaging:?}: {:.4} decodable, {bytes:.4} extra bytes, {delay:?}",
                score.decodable_frames
            );
            println!("{figures}");
            assert!(score.decodable_frames >= decodable, "{figures}");
            assert!(bytes <= overhead + if is_rtp { 0.0 } else { 0.03 }, "{figures}");
            assert!(delay <= ms(median_ms + if is_rtp { 0 } else { 5 }), "{figures}");
            assert!(rig.traffic.largest <= 1472);
        }
    }
}

#[test]
fn clean() {
    case(Loss::Independent(0.0)).reaches(1.0, 0.02, 1);
}

#[test]
fn five_percent() {
    case(FIVE_PERCENT).reaches(1.0, 0.09, 2);
}

#[test]
fn bursts() {
    case(BURSTS).reaches(0.995, 0.25, 2);
}

#[test]
fn bursts_within_30_ms() {
    case(BURSTS).with(|case| case.agents.latency = ms(30)).reaches(0.98, 0.30, 2);
}

#[test]
fn fades() {
    case(Loss::Fades { rate: 0.1, length: ms(15) }).reaches(0.99, 0.18, 2);
}

#[test]
fn one_way() {
    case(FIVE_PERCENT).one_way(1.0).reaches(0.99, 0.28, 100);
}

#[test]
fn one_way_in_bursts() {
    case(Loss::Bursts { rate: 0.05, length: 4.0 }).one_way(4.0).reaches(0.95, 0.60, 100);
}

#[test]
fn long_round_trip() {
    case(FIVE_PERCENT).with(|case| case.medium.delay = ms(60)).reaches(0.98, 0.35, 100);
}

#[test]
fn full_size_media_packets() {
    case(FIVE_PERCENT).with(|case| case.size = 1472).reaches(1.0, 0.12, 2);
    case(FIVE_PERCENT).with(|case| case.size = 1472).one_way(1.0).reaches(0.99, 0.31, 100);
}

#[test]
fn slow_and_fast_streams_over_short_and_long_round_trips() {
    for (rate, seconds, most) in [(0.2e6, 200, 1.1), (1e6, 200, 0.6), (50e6, 20, 0.25)] {
        for round_trip in [1, 20, 45, 70, 200] {
            let mut rig = rig(
                link(|link| {
                    link.loss = FIVE_PERCENT;
                    link.delay = ms(round_trip) / 2;
                }),
                &SenderConfig::default(),
            );
            let score =
                screen(&mut rig, &FrameTrace::camera(rate, seconds, 1), Packaging::Rtp, 1200, LATENCY);
            let overhead = rig.traffic.byte_overhead();
            let decodable = score.decodable_frames;
            assert!(
                decodable >= 0.98 && overhead <= most,
                "{rate} bit/s, {round_trip} ms: {decodable} for {overhead}"
            );
        }
    }
}

/// The worst score of all receivers but the first, which has its own loss, and the traffic.
fn group(receivers: usize, first_loss: f64, gops: usize) -> (f64, Traffic) {
    let mut rig = Rig::new(
        link(|link| {
            link.loss = FIVE_PERCENT;
            link.receivers = receivers;
        }),
        receivers,
        1,
    );
    rig.medium.set_loss(0, Loss::Independent(first_loss));
    rig.start(&config(|config| {
        config.path = PathKind::Group;
        config.flow = Some((([192, 0, 2, 1], 5000).into(), ([239, 0, 0, 1], 5000).into()));
    }))
    .unwrap();
    let trace = FrameTrace::camera(4e6, gops + 2, 1);
    screen(&mut rig, &trace, Packaging::Rtp, 1200, LATENCY);
    let counted = usize::from(first_loss > 0.05)..receivers;
    let worst = counted
        .map(|receiver| rig.score(receiver, &trace.frames, 60, LATENCY).decodable_frames)
        .fold(1.0, f64::min);
    println!(
        "worst of {receivers}: {worst:.4}, {:.4} extra bytes, {:?}",
        rig.traffic.byte_overhead(),
        rig.traffic
    );
    (worst, rig.traffic)
}

#[test]
fn a_group_of_twenty_with_or_without_a_hopeless_receiver() {
    for first_loss in [0.05, 0.8] {
        let (worst, traffic) = group(20, first_loss, 200);
        assert!(worst >= 0.99 && traffic.byte_overhead() <= 0.35, "{worst} for {}", traffic.byte_overhead());
    }
}

#[test]
fn a_group_of_two_hundred_reports_little() {
    // One damaged GOP at one receiver is a twentieth of this short run.
    let (worst, traffic) = group(200, 0.05, 20);
    assert!(
        worst >= 0.95 && (traffic.feedback_bytes as f64) < 0.05 * traffic.source_bytes as f64,
        "{worst}, {traffic:?}"
    );
}

#[test]
fn a_key_frame_on_an_idle_link_keeps_its_repair() {
    // The key frame takes 54 ms to cross, and stands 70 packets deep in the queue.
    let mut rig = rig(
        link(|link| {
            link.loss = FIVE_PERCENT;
            link.rate = Some(16e6);
            link.queue = 200;
        }),
        &SenderConfig::default(),
    );
    let score = screen(&mut rig, &trace(), Packaging::Rtp, 1200, LATENCY);
    let key_frames = score.frames.iter().step_by(30).filter(|&&good| good).count();
    assert!(
        key_frames >= GOPS - 2 && rig.traffic.byte_overhead() < 0.09,
        "{key_frames} for {}",
        rig.traffic.byte_overhead()
    );
}

/// Plays the trace from where it stands up to a frame.
fn play_to(
    rig: &mut Rig<Link>,
    packets: &mut std::iter::Peekable<impl Iterator<Item = airmend_sim::ScheduledPacket>>,
    frame: usize,
) {
    rig.play(std::iter::from_fn(|| packets.next_if(|packet| packet.frame < frame)));
}

#[test]
fn a_sudden_loss_damages_one_gop_at_most_and_its_end_is_seen_within_two_seconds() {
    let trace = trace();
    let mut rig = rig(lossy(0.0, 1), &SenderConfig::default());
    let mut packets = trace.packetize(Packaging::Rtp, 1200, 1).peekable();
    // Each change comes at another place in the GOP.
    let onsets = (0..GOPS / 20).map(|turn| 300 + 601 * turn);
    for onset in onsets.clone() {
        play_to(&mut rig, &mut packets, onset);
        rig.medium.set_loss(0, Loss::Independent(0.2));
        play_to(&mut rig, &mut packets, onset + 150);
        rig.medium.set_loss(0, Loss::Independent(0.0));
        play_to(&mut rig, &mut packets, onset + 195);
        rig.traffic = Traffic::default();
        play_to(&mut rig, &mut packets, onset + 210);
        assert!(rig.traffic.byte_overhead() < 0.03, "{}", rig.traffic.byte_overhead());
    }
    rig.play(packets);
    rig.run_for(LATENCY);
    let frames = rig.score(0, &trace.frames, 0, LATENCY).frames;
    for onset in onsets {
        let gops = frames[onset / 30 * 30..][..210].chunks(30);
        assert!(gops.filter(|gop| gop.contains(&false)).count() <= 1, "loss from frame {onset}");
    }
}

#[test]
fn when_the_return_path_dies_repair_goes_in_advance_for_ten_seconds() {
    let trace = trace();
    let mut rig = rig(lossy(0.05, 1), &SenderConfig::default());
    let mut packets = trace.packetize(Packaging::Rtp, 1200, 1).peekable();
    let cuts = (0..GOPS / 20).map(|turn| 150 + 600 * turn);
    for cut in cuts.clone() {
        play_to(&mut rig, &mut packets, cut);
        rig.medium.set_one_way(true);
        play_to(&mut rig, &mut packets, cut + 303);
        rig.traffic = Traffic::default();
        play_to(&mut rig, &mut packets, cut + 360);
        assert_eq!(rig.traffic.bytes, rig.traffic.source_bytes + rig.traffic.feedback_bytes);
        rig.medium.set_one_way(false);
    }
    let frames = rig.score(0, &trace.frames, 0, LATENCY).frames;
    let good = cuts.flat_map(|cut| &frames[cut + 30..cut + 270]).filter(|&&good| good).count();
    assert!(good as f64 >= 0.98 * (GOPS / 20 * 240) as f64, "{good}");
}

#[test]
fn nacks_never_take_the_sender_past_the_cap() {
    for cap in [0.02, 0.1, 0.3] {
        let mut rig = rig(lossy(0.4, 1), &config(|config| config.max_overhead = cap));
        let trace = trace();
        let mut packets = trace.packetize(Packaging::Rtp, 1200, 1).peekable();
        for second in 1..=GOPS {
            play_to(&mut rig, &mut packets, 30 * second);
            let stats = rig.sender.as_ref().unwrap().stats();
            assert!(
                stats.added_bytes as f64 <= cap * stats.source_bytes as f64 + 16_000.0,
                "{cap}: {stats:?}"
            );
        }
        assert!(rig.sender.as_ref().unwrap().stats().resent > 1000);
    }
}

#[test]
fn short_of_budget_the_frames_that_others_depend_on_come_first() {
    let gop = [[(I, 40_000)].as_slice(), &[(P, 12_000), (B, 12_000), (B, 12_000)].repeat(5)].concat();
    let trace = FrameTrace::from_types(gop.repeat(GOPS), ms(33), false);
    // The cap is enough for the losses in I and P frames, but not for all.
    let mut rig = rig(lossy(0.1, 1), &config(|config| config.max_overhead = 0.09));
    let score = screen(&mut rig, &trace, Packaging::Rtp, 1200, LATENCY);
    let share = |kind| {
        let of_kind =
            || trace.frames[60..].iter().zip(&score.frames).filter(move |(frame, _)| frame.kind == kind);
        of_kind().filter(|(_, good)| **good).count() as f64 / of_kind().count() as f64
    };
    assert!(share(I) > 0.99 && share(P) > 0.95 && share(B) < 0.85, "{:?}", [I, P, B].map(share));
}
