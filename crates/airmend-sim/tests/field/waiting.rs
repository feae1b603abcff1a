//! Cameras with a key frame every four seconds, where a lost reference is worth waiting for.

use airmend_core::SenderConfig;
use airmend_sim::Packaging;

use crate::camera::Gop;
use crate::harness::{Outcome, Trial, mean, ms};

fn camera(link: &str) -> Trial {
    Trial { gop: Gop::LONG, ..Trial::on(link) }
}

/// Nearly all frames are decodable, and this share is on time, for no more than this overhead.
#[track_caller]
fn reaches(trial: &Trial, on_time: f64, overhead: f64) {
    let runs = trial.run_seeds(3);
    let figures =
        [mean(&runs, |run| run.on_time), mean(&runs, |run| run.decodable), mean(&runs, |run| run.overhead)];
    assert!(figures[0] >= on_time && figures[1] >= 0.995 && figures[2] <= overhead, "{figures:?}");
}

#[test]
fn an_outage_costs_only_the_frames_that_it_delays() {
    reaches(&camera("rate=8,outage=400/5,loss=0.005"), 0.85, 0.12);
}

#[test]
fn a_link_that_stalls_needs_no_fec() {
    reaches(&camera("rate=20,stall=250/2,loss=0.03"), 0.9, 0.1);
}

#[test]
fn a_loss_is_repaired_behind_a_key_frame_that_outlasts_the_budget() {
    let gop = Gop { key_size: 45.0, ..Gop::LONG };
    reaches(&Trial { gop, ..camera("rate=20,delay=5,queue=1000,loss=0.02") }, 0.94, 0.1);
}

#[test]
fn the_cap_lets_a_link_with_room_make_a_long_outage_good() {
    reaches(&Trial { latency: ms(3000), ..camera("rate=30,outage=1500/6,loss=0.002") }, 0.995, 0.35);
}

#[test]
fn a_round_trip_of_nearly_the_budget() {
    reaches(&camera("rate=12,loss=0.03,delay=40"), 0.98, 0.25);
}

#[test]
fn a_link_that_reorders_and_loses() {
    reaches(&camera("rate=30,jitter=40,loss=0.03"), 0.93, 0.2);
    let milder = camera("rate=30,jitter=20,loss=0.03");
    reaches(&Trial { packaging: Packaging::Ts, ..milder.clone() }, 0.99, 0.15);
    reaches(&milder.encrypted(), 0.99, 0.15);
}

#[test]
fn a_link_that_only_reorders_loses_nothing_and_costs_little() {
    let trial = Trial { seconds: 8, ..camera("rate=30,jitter=40") };
    for trial in [Trial { packaging: Packaging::Ts, ..trial.clone() }, trial.clone().encrypted(), trial] {
        let runs = trial.run_seeds(10);
        assert!(
            runs.iter().all(|run| run.packet_loss == 0.0 && run.reordered == 0 && run.on_time == 1.0),
            "{runs:?}"
        );
        assert!(mean(&runs, |run| run.overhead) < 0.08, "{runs:?}");
    }
}

#[test]
fn jitter_does_not_lower_the_camera() {
    let run = camera("rate=30,delay=15,jitter=20").steered().run();
    assert!(run.on_time == 1.0 && run.shown_mbps > 3.9, "{run:?}");
}

#[test]
fn a_policer_is_found_and_not_fought() {
    const LINK: &str = "rate=100,delay=20,policer=3";
    let run = Trial { latency: ms(200), ..camera(LINK) }.run();
    let limit = run.estimate.policed_rate.unwrap() * 8e-6;
    assert!(run.overhead < 0.3 && (2.6..3.4).contains(&limit), "{run:?}");

    let runs = Trial { latency: ms(200), ..camera(LINK).steered() }.run_seeds(10);
    assert!(
        runs.iter().all(|run| run.on_time >= 0.8) && mean(&runs, |run| run.shown_mbps) >= 1.5,
        "{runs:?}"
    );
}

#[test]
fn heavy_loss_is_not_taken_for_a_policer() {
    let run = camera("rate=100,loss=0.4").run();
    assert!(run.estimate.policed_rate.is_none() && run.decodable > 0.99, "{run:?}");
}

#[test]
fn a_bound_that_the_user_gives_holds() {
    let run = |max_wait| -> Outcome {
        let mut agents = SenderConfig::default();
        agents.max_wait = Some(max_wait);
        Trial { agents: Some(agents), ..camera("rate=8,outage=400/5,loss=0.005") }.run()
    };
    let [bound, patient] = [run(ms(100)), run(ms(1000))];
    assert!(bound.decodable < 0.9 && patient.decodable == 1.0, "{bound:?} {patient:?}");
}
