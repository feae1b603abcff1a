//! A camera that takes orders for its rate and for key frames.

use std::time::Duration;

use airmend_core::{BitrateRange, Event};
use airmend_sim::Packaging;

use crate::camera::Gop;
use crate::harness::{Outcome, Trial, mean, ms};

const UNLIMITED: f64 = BitrateRange::UNLIMITED as f64 / 1e6;

fn steered(link: &str) -> Trial {
    let mut trial = Trial { obeys: true, ..Trial::on(link) };
    trial.agents.as_mut().unwrap().encoder = Some(BitrateRange::default());
    trial
}

fn rates(outcome: &Outcome) -> Vec<(Duration, f64)> {
    let rate = |&(at, event): &(Duration, Event)| match event {
        Event::TargetBitrate { bits_per_second } => Some((at, bits_per_second as f64 / 1e6)),
        _ => None,
    };
    outcome.events.iter().filter_map(rate).collect()
}

fn key_frames_wanted(outcome: &Outcome) -> usize {
    outcome.events.iter().filter(|(_, event)| *event == Event::KeyFrameWanted).count()
}

#[test]
fn the_rate_falls_within_a_few_hundred_milliseconds_of_a_dip_and_comes_back() {
    for packaging in [Packaging::Rtp, Packaging::Ts] {
        let rates = rates(&Trial { packaging, ..steered("steps=0:30/10:2/20:30") }.run());
        let (first_at, _) = rates[0];
        let (fits_at, _) = *rates.iter().find(|(_, mbps)| *mbps < 2.0).unwrap();
        assert!(first_at >= ms(10_000) && fits_at <= ms(10_300), "{rates:?}");
        let (last_at, last) = *rates.last().unwrap();
        assert!(last_at < ms(22_000) && last == UNLIMITED, "{rates:?}");
    }
}

#[test]
fn through_deep_dips_most_frames_stay_on_time() {
    // The generated MPEG-TS has no tables and no headers, so nothing of it can be shed.
    for (packaging, on_time, longest_freeze) in
        [(Packaging::Rtp, 0.95, ms(600)), (Packaging::Ts, 0.87, ms(2000))]
    {
        let mut trial = Trial { packaging, ..steered("steps=0:20/5:2/9:12/12:1/14:6/18:3/24:25") };
        trial.agents.as_mut().unwrap().shed = true;
        let runs = trial.run_seeds(3);
        assert!(trial.bare().run().on_time < 0.7);
        assert!(mean(&runs, |run| run.on_time) >= on_time, "{runs:?}");
        assert!(mean(&runs, |run| run.shown_mbps) >= 2.1, "{runs:?}");
        assert!(runs.iter().all(|run| run.longest_freeze <= longest_freeze), "{runs:?}");
    }
}

/// As a cellular uplink: a new rate every 200 ms, around less than the camera sends. With few orders, the camera stays near
/// the link's low points.
#[test]
fn a_link_that_never_rests_keeps_its_frames_on_time() {
    let steps: Vec<_> = (0..160)
        .map(|step| {
            format!(
                "{}:{}",
                f64::from(step) / 5.0,
                3.5 + 1.5 * f64::from(step).sin() + (f64::from(step) / 9.0).cos()
            )
        })
        .collect();
    let trial = steered(&format!("steps={},delay=20", steps.join("/")));
    let runs = trial.run_seeds(3);
    assert!(trial.bare().run().on_time < 0.3);
    assert!(mean(&runs, |run| run.on_time) >= 0.95 && mean(&runs, |run| run.shown_mbps) >= 0.95, "{runs:?}");
}

#[test]
fn short_dips_on_a_good_link_cost_little_rate() {
    let run = steered("steps=0:30/8:10/8.2:30/19:1/19.2:25/24:4/24.2:30").run();
    assert!(run.on_time >= 0.98 && run.shown_mbps >= 3.7, "{run:?}");
}

#[test]
fn loss_or_a_download_on_a_link_with_room_does_not_lower_the_rate() {
    for link in ["rate=30,loss=0.1", "rate=30,loss=0.03,queue=150,download"] {
        let run = steered(link).run();
        assert_eq!(rates(&run), [], "{link}");
    }
}

#[test]
fn the_bounds_hold() {
    let mut trial = steered("steps=0:30/10:0.3/20:30");
    let range = trial.agents.as_mut().unwrap().encoder.as_mut().unwrap();
    range.min = 500_000;
    range.max = Some(3_000_000);
    let rates: Vec<_> = rates(&trial.run()).into_iter().map(|(_, mbps)| mbps).collect();
    let least = rates.iter().copied().fold(f64::MAX, f64::min);
    assert_eq!((least, rates.iter().copied().fold(0.0, f64::max)), (0.5, 3.0));
}

#[test]
fn a_key_frame_is_asked_for_only_when_a_reference_is_lost_for_good() {
    for link in ["rate=30,loss=0.1", "rate=30,outage=400/5"] {
        assert_eq!(key_frames_wanted(&steered(link).run()), 0, "{link}");
    }

    // The sender's history ends less than this far back, so this outage cannot be made good.
    let trial = Trial { gop: Gop::LONG, ..steered("rate=30,outage=2500/10") };
    let run = trial.run();
    let deaf = Trial { obeys: false, ..trial }.run();
    assert!((1..=6).contains(&key_frames_wanted(&run)), "{run:?}");
    assert!(run.on_time > deaf.on_time, "{run:?}");
}

#[test]
fn a_dip_during_a_still_scene_does_not_hold_the_camera_down() {
    let scene = |second| if second < 14 { 0.3 } else { 1.0 };
    let run = Trial { scene, ..steered("steps=0:30/6:0.6/9:30") }.run();
    let rates = rates(&run);
    assert!(rates[0].1 < 1.0 && rates.last().unwrap().1 == UNLIMITED, "{rates:?}");
    assert!(run.shown_mbps > 2.6, "{run:?}");
}

#[test]
fn an_encoder_that_overshoots_its_orders_is_asked_for_less() {
    let runs = Trial { scene: |_| 1.6, ..steered("rate=4") }.run_seeds(3);
    assert!(mean(&runs, |run| run.on_time) > 0.65 && mean(&runs, |run| run.shown_mbps) > 1.3, "{runs:?}");
}

#[test]
fn the_video_leaves_room_for_the_sound_in_its_flow() {
    let trial = Trial { packaging: Packaging::Ts, sound: 1e6, ..steered("rate=3") };
    for run in trial.run_seeds(3) {
        let rates = rates(&run);
        assert!(rates.last().unwrap().1 < 2.0 && run.on_time > 0.65, "{rates:?} {}", run.on_time);
    }
}

#[test]
fn a_link_that_varies_brings_few_orders() {
    for step_seconds in [0.2, 1.0, 3.0] {
        // From half of the stream's rate to twice it.
        let step = |index: u32| {
            format!("{}:{}", f64::from(index) * step_seconds, 4.0 * (2.4 * f64::from(index)).sin().exp2())
        };
        let steps: Vec<_> = (0..(64.0 / step_seconds) as u32).map(step).collect();
        let run = Trial { seconds: 58, ..steered(&format!("steps={}", steps.join("/"))) }.run();

        assert!(
            rates(&run).len() <= 20 && run.on_time > 0.92,
            "{step_seconds}: {:?} {}",
            rates(&run),
            run.on_time
        );
    }
}
