//! The sender tells the troubles of a link apart.

use std::time::Duration;

use airmend_core::{Reason, SenderConfig, Time};
use airmend_media::FrameType;
use airmend_sim::{FrameTrace, Link, Packaging, Rig};

use crate::harness::{Outcome, Reroute, Trial, ms};
use crate::link_text;

/// Megabits a second.
fn delivery_rate(outcome: &Outcome) -> f64 {
    outcome.estimate.delivery_rate.unwrap() * 8e-6
}

#[test]
fn the_delivery_rate_is_found_on_a_link_with_room_and_on_one_without() {
    for mbps in [2.0, 6.0, 30.0] {
        let run = Trial { seconds: 6, ..Trial::on(&format!("rate={mbps},loss=0.02")) }.run();
        assert!((delivery_rate(&run) / mbps - 1.0).abs() < 0.1, "{mbps}: {run:?}");
    }
}

#[test]
fn a_downloads_queue_is_not_ours_and_our_own_is() {
    let shared = Trial::on("rate=30,loss=0.03,queue=250,download").run();
    assert!(shared.estimate.cross_delay > ms(20) && shared.estimate.headroom == 1.0, "{shared:?}");
    assert_ne!(shared.reason, Some(Reason::Congestion));

    let own = Trial::on("rate=3.5,loss=0.03,queue=250").run();
    assert!(own.estimate.queue_delay > ms(300) && own.estimate.cross_delay < ms(5), "{own:?}");
    assert_eq!((own.estimate.headroom, own.reason), (0.0, Some(Reason::Congestion)));
}

#[test]
fn a_longer_path_is_no_queue_and_is_repaired_from_two_seconds_on() {
    for (before, after, latency) in [(2, 37, 100), (12, 250, 300)] {
        // The step comes with the first frames, so the warm-up is those two seconds.
        let run = Trial {
            mbps: 2.0,
            latency: ms(latency),
            reroute: Some(Reroute { at: ms(300), delay: ms(after) }),
            ..Trial::on(&format!("loss=0.03,delay={before}"))
        }
        .run();
        assert!(run.packet_loss < 0.005, "{run:?}");
        assert!(run.estimate.round_trip.unwrap().abs_diff(2 * ms(after)) < ms(3), "{run:?}");
        assert!(run.estimate.standing_delay < ms(2) && run.reason == Some(Reason::LongRoundTrip), "{run:?}");
    }
}

#[test]
fn neither_a_stall_nor_an_outage_is_taken_for_loss_or_for_a_longer_path() {
    for link in ["rate=30,stall=300/3", "rate=30,outage=300/3"] {
        let run = Trial::on(link).run();
        assert!(run.estimate.loss < 0.002 && run.estimate.round_trip < Some(ms(10)), "{run:?}");
    }
}

#[test]
fn nothing_is_added_to_a_stalls_backlog() {
    let run = Trial::on("rate=30,stall=300/3").run();
    assert_eq!(run.sender.resent + run.sender.repair_symbols, 0);
    assert!(run.overhead < 0.01);
}

/// The share of packets that stay lost when five seconds of MPEG-TS are sent at an even pace, and the repair for each.
fn paced(mbps: f64, link: &str) -> (f64, f64) {
    let gap = Duration::from_secs_f64(1316.0 * 8e-6 / mbps);
    let packets = ms(5000).div_duration_f64(gap) as usize;
    let trace = FrameTrace::from_types(vec![(FrameType::I, 1316); packets], gap, false);
    let mut rig = Rig::new(Link::new(link_text::parse(link)).unwrap(), 1, 1);
    rig.start(&SenderConfig::default()).unwrap();
    rig.play(trace.packetize(Packaging::Ts, 1316, 1));
    rig.run_until(Time::ZERO + ms(8000));
    let lost = rig.score(0, &trace.frames, packets / 5, Duration::MAX).residual_loss;
    (lost, rig.sender.unwrap().stats().repair_symbols as f64 / packets as f64)
}

#[test]
fn an_evenly_paced_stream_is_not_taken_to_fill_its_link() {
    for mbps in [2.0, 12.0, 40.0] {
        let (lost, _) = paced(mbps, &format!("rate={},loss=0.03", 1.6 * mbps));
        assert!(lost < 0.0005, "{mbps} Mbit/s: {lost}");
        let (_, repair) = paced(mbps, &format!("rate={},loss=0.03", 0.9 * mbps));
        assert!(repair < 0.015, "{mbps} Mbit/s: {repair}");
    }
}
