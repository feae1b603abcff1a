//! On random links with all the troubles mixed, `auto` shows no fewer frames than no agents do.
//!
//! `AIRMEND_HARM_CASES=2000` tries more of them.

use airmend_sim::Packaging;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::harness::{Trial, mean, ms};

/// The agents' packets shift which of the camera's are lost, so two runs on one link differ by chance. One unlucky
/// packet costs up to a group of pictures, which is 8% of a run. So a case that seems worse by more than the noise is
/// run again on further seeds, and must then be within it. The noise is about twice the standard error of that many.
const NOISE: f64 = 0.05;
const MORE_SEEDS: u64 = 24;

/// The known exception. Where a queue overflows even without agents, each packet of theirs can take a media packet's
/// place, however small it is. The links on which that costs more than the noise must stay this rare, and cost no more
/// than this.
const OVERFLOWING_SHARE: f64 = 0.01;
const OVERFLOWING_HARM: f64 = 0.15;

fn random_trial(seed: u64) -> (String, Trial) {
    let mut rng = Pcg64Mcg::seed_from_u64(seed);
    let mbps = [0.5, 1.0, 2.0, 4.0][rng.random_range(0..4)];
    // From a little under the stream's rate to ten times it.
    let usual = mbps * 0.9 * 11f64.powf(rng.random());
    let mut steps = vec![format!("0:{usual:.2}")];
    if rng.random_bool(0.4) {
        for second in 1..14 {
            let share = if rng.random_bool(0.3) { rng.random_range(0.05..1.0) } else { 1.0 };
            steps.push(format!("{second}:{:.2}", usual * share));
        }
    }
    let queue = [30, 60, 150, 500][rng.random_range(0..4)];
    let delay = [1, 2, 10, 30, 80][rng.random_range(0..5)];
    let mut link = format!("steps={},queue={queue},delay={delay}", steps.join("/"));
    if rng.random_bool(0.6) {
        link += &format!(",loss={:.4},burst={}", 0.001 * 100f64.powf(rng.random()), rng.random_range(1..=4));
    }
    for trouble in ["stall", "outage"] {
        if rng.random_bool(0.3) {
            link += &format!(",{trouble}={}/{}", rng.random_range(30..700), rng.random_range(1..=5));
        }
    }
    if rng.random_bool(0.3) {
        link += ",download";
    }
    let latency = [30, 100, 100, 300, 1000][rng.random_range(0..5)];
    let packaging = if rng.random_bool(0.7) { Packaging::Rtp } else { Packaging::Ts };
    let name =
        format!("{link} mbps={mbps} latency={latency} seconds=12 seed={seed} {packaging:?}").to_lowercase();
    (name, Trial { mbps, packaging, seed, seconds: 12, latency: ms(latency), ..Trial::on(&link) })
}

/// The share of frames on time that the agents cost.
fn harm(trial: &Trial, seeds: u64) -> f64 {
    mean(&trial.bare().run_seeds(seeds), |run| run.on_time) - mean(&trial.run_seeds(seeds), |run| run.on_time)
}

/// Whether the link's queue drops media even without agents.
fn overflows(trial: &Trial) -> bool {
    trial.bare().run_seeds(MORE_SEEDS).iter().any(|run| run.overflowed > 0)
}

#[test]
fn auto_never_shows_fewer_frames_than_no_agents() {
    let cases = std::env::var("AIRMEND_HARM_CASES").map_or(400, |cases| cases.parse().unwrap());
    let mut harmed = Vec::new();
    let mut overflowing = Vec::new();
    let mut helped = 0;
    for seed in 0..cases {
        let (name, trial) = random_trial(seed);
        let at_first = harm(&trial, 1);
        if at_first < -0.1 {
            helped += 1;
        } else if at_first > NOISE {
            let harm = harm(&trial, MORE_SEEDS);
            if harm > NOISE {
                let is_excepted = harm < OVERFLOWING_HARM && overflows(&trial);
                if is_excepted { &mut overflowing } else { &mut harmed }.push(format!("{harm:.3} {name}"));
            }
        }
    }
    assert!(harmed.is_empty(), "{}", harmed.join("\n"));
    println!("{overflowing:#?}");
    assert!(overflowing.len() as f64 <= OVERFLOWING_SHARE * cases as f64);
    assert!(helped > cases / 5, "only {helped} links were such that anything could help");
}

/// On these, repair comes seconds late: after its numbers are forgotten, or after they were given up unannounced.
#[test]
fn order_holds_on_the_worst_links() {
    for (case, seed) in [(393, 393), (391, 391), (1328, 1343)] {
        let run = Trial { seed, ..random_trial(case).1 }.run();
        assert!(run.sender.resent + run.sender.repair_symbols > 0, "case {case}");
    }
}
