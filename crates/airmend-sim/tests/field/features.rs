//! Random cameras, links and features together are no worse than no agents, and a further path costs no frame.

use airmend_core::PathRole;
use airmend_sim::Packaging;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::camera::Gop;
use crate::harness::{Trial, mean, ms};
use crate::no_harm::{cases, lasting_harm};

const SECONDS: u32 = 12;

/// A link with room for `mbps`, except in its dips.
fn random_link(rng: &mut Pcg64Mcg, mbps: f64) -> String {
    let usual = mbps * rng.random_range(1.5..8.0);
    let mut link = format!("steps=0:{usual:.2}");
    if rng.random_bool(0.4) {
        let start = rng.random_range(3..10);
        link += &format!(
            "/{start}:{:.2}/{}:{usual:.2}",
            mbps * rng.random_range(0.0..0.9),
            start + rng.random_range(1..4)
        );
    }
    link += &format!(",delay={}", [2, 10, 30].choose(rng).unwrap());
    if rng.random_bool(0.5) {
        link += &format!(",loss={:.3},burst={}", rng.random_range(0.001..0.08), rng.random_range(1..=4));
    }
    if rng.random_bool(0.4) {
        link += &format!(",{}={}/4", ["stall", "outage"].choose(rng).unwrap(), rng.random_range(50..600));
    }
    link
}

fn random_camera(rng: &mut Pcg64Mcg, seed: u64) -> (String, Trial) {
    let mbps = *[1.0, 2.0, 4.0].choose(rng).unwrap();
    let link = random_link(rng, mbps);
    let gop = *[Gop::SHORT, Gop::LONG].choose(rng).unwrap();
    let packaging = *[Packaging::Rtp, Packaging::Rtp, Packaging::Ts].choose(rng).unwrap();
    let latency = *[50, 100, 100, 300].choose(rng).unwrap();
    let name = format!(
        "{link} mbps={mbps} gop={} {packaging:?} latency={latency} seconds={SECONDS} seed={seed}",
        gop.frames
    );
    (
        name.to_lowercase(),
        Trial { mbps, gop, packaging, latency: ms(latency), seconds: SECONDS, seed, ..Trial::on(&link) },
    )
}

fn on_time(trial: &Trial, seeds: u64) -> f64 {
    mean(&trial.run_seeds(seeds), |run| run.on_time)
}

#[test]
fn no_mix_of_features_is_worse_than_no_agents() {
    let mut harmed = Vec::new();
    for seed in 0..cases(120) {
        let rng = &mut Pcg64Mcg::seed_from_u64(seed);
        let (name, mut trial) = random_camera(rng, seed);
        let scenes: [fn(u32) -> f64; 3] = [
            |_| 1.0,
            |second| if second < 7 { 0.3 } else { 1.0 },
            |second| if second % 4 == 0 { 1.3 } else { 0.9 },
        ];
        trial.scene = *scenes.choose(rng).unwrap();
        let [shed, encoder, obeys, encrypt] = [(); 4].map(|()| rng.random_bool(0.5));
        trial = Trial { obeys, ..if encrypt { trial.encrypted() } else { trial } };
        let config = trial.agents.get_or_insert_default();
        (config.shed, config.encoder) = (shed, encoder.then(Default::default));
        if let Some(harm) = lasting_harm(|seeds| on_time(&trial.bare(), seeds) - on_time(&trial, seeds)) {
            harmed.push(format!(
                "{harm:.3} {name} shed={shed} encoder={encoder} obeys={obeys} encrypt={encrypt}"
            ));
        }
    }
    assert!(harmed.is_empty(), "{}", harmed.join("\n"));
}

#[test]
fn a_further_path_costs_no_frame_that_the_first_alone_would_show() {
    let mut harmed = Vec::new();
    for seed in 0..cases(80) {
        let rng = &mut Pcg64Mcg::seed_from_u64(seed);
        let (name, alone) = random_camera(rng, seed);
        let room = *[0.3, 0.8, 2.0].choose(rng).unwrap();
        let (second, role) = (random_link(rng, room * alone.mbps), *PathRole::ALL.choose(rng).unwrap());
        let both = alone.clone().with_path(&second, role);
        if let Some(harm) = lasting_harm(|seeds| on_time(&alone, seeds) - on_time(&both, seeds)) {
            harmed.push(format!("{harm:.3} {name} {}={second}", role.name()));
        }
    }
    assert!(harmed.is_empty(), "{}", harmed.join("\n"));
}
