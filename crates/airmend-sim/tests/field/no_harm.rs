//! On random links with all the troubles mixed, `auto` shows no fewer frames than no agents do.
//!
//! `AIRMEND_HARM_CASES=2000` tries more of them.

use airmend_sim::Packaging;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::camera::Gop;
use crate::harness::{Trial, mean, ms};

/// The share of frames on time that the agents may cost.
const ALLOWED_HARM: f64 = 0.02;

/// Where a stream all but fills its link, its queue or its policer, or jitter takes most of the budget, the agents' own
/// packets and their wait for announcements can cost more. No more than this share of the cases may be such.
pub const HARMED_SHARE: f64 = 0.025;

/// The most that they may cost a stream of 0.5 Mbit/s or more, on a link with no jitter and no policer.
const WORST_PLAIN_HARM: f64 = 0.05;

/// The agents' packets shift which of the camera's are lost, so two runs on one link differ by chance, and one unlucky
/// packet costs up to a group of pictures. So a case that seems harmed is run again on these many seeds in turn.
const SEEDS: [u64; 4] = [1, 6, 36, 216];

/// The harm that stays when chance has been ruled out, if any. `harm` gives its mean over a number of seeds.
pub fn lasting_harm(harm: impl Fn(u64) -> f64) -> Option<f64> {
    SEEDS.into_iter().try_fold(0.0, |_, seeds| Some(harm(seeds)).filter(|&harm| harm > ALLOWED_HARM))
}

pub fn cases(usual: u64) -> u64 {
    std::env::var("AIRMEND_HARM_CASES").map_or(usual, |cases| cases.parse().unwrap())
}

fn random_trial(seed: u64) -> (String, Trial) {
    let mut rng = Pcg64Mcg::seed_from_u64(seed);
    let mbps = [0.2, 0.5, 1.0, 2.0, 4.0][rng.random_range(0..5)];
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
    if rng.random_bool(0.15) {
        link += &format!(",jitter={}", rng.random_range(2..50));
    }
    if rng.random_bool(0.1) {
        link += &format!(",policer={:.2}", mbps * rng.random_range(0.8..2.0));
    }
    let gop = if rng.random_bool(0.5) { Gop::SHORT } else { Gop::LONG };
    let is_paced = rng.random_bool(0.2);

    let name = format!(
        "{link} mbps={mbps} latency={latency} seconds=12 seed={seed} gop={} {packaging:?}{}",
        gop.frames,
        if is_paced { " paced" } else { "" }
    );
    (
        name.to_lowercase(),
        Trial { mbps, gop, is_paced, packaging, seed, seconds: 12, latency: ms(latency), ..Trial::on(&link) },
    )
}

/// The share of frames on time that the agents cost.
fn harm(trial: &Trial, seeds: u64) -> f64 {
    mean(&trial.bare().run_seeds(seeds), |run| run.on_time) - mean(&trial.run_seeds(seeds), |run| run.on_time)
}

#[test]
fn auto_shows_no_fewer_frames_than_no_agents() {
    let mut harmed = Vec::new();
    let mut helped = 0;
    for seed in 0..cases(400) {
        let (name, trial) = random_trial(seed);

        if harm(&trial, 1) < -0.1 {
            helped += 1;
        } else if let Some(harm) = lasting_harm(|seeds| harm(&trial, seeds)) {
            let is_plain = trial.mbps >= 0.5 && trial.link.jitter.is_zero() && trial.link.policer.is_none();
            assert!(!is_plain || harm <= WORST_PLAIN_HARM, "{harm:.3} {name}");
            harmed.push(format!("{harm:.3} {name}"));
        }
    }
    println!("{}", harmed.join("\n"));
    assert!(harmed.len() as f64 <= HARMED_SHARE * cases(400) as f64);
    assert!(helped > cases(400) / 5, "only {helped} links were such that anything could help");
}

#[test]
fn a_lone_packet_between_an_outage_and_a_stall_keeps_its_place() {
    let link = "rate=38.12,queue=150,delay=30,loss=0.0187,burst=3,stall=644/4,outage=655/2,jitter=34";
    let run = Trial { latency: ms(30), seconds: 12, seed: 206, ..Trial::on(link) }.run();
    assert!(run.packet_loss < 0.5, "{run:?}");
}

/// On these, repair comes seconds late: after its numbers are forgotten, or after they were given up unannounced.
#[test]
fn order_holds_on_the_worst_links() {
    for (link, mbps) in [
        ("rate=0.6,queue=500,delay=80,loss=0.05,burst=4,stall=600/2,outage=500/3", 0.5),
        ("rate=2.5,queue=500,loss=0.02,outage=650/2,download", 2.0),
    ] {
        for packaging in [Packaging::Rtp, Packaging::Ts] {
            let runs = Trial { mbps, packaging, seconds: 12, ..Trial::on(link) }.run_seeds(8);
            assert!(runs.iter().any(|run| run.sender.resent + run.sender.repair_symbols > 0), "{link}");
        }
    }
}

/// Each has little room, which FEC for a guessed loss, or for the loss that repair itself causes, would take.
#[test]
fn fec_leaves_a_narrow_link_to_the_stream() {
    let narrow = |link, mbps| Trial { mbps, seconds: 12, ..Trial::on(link) };
    for (trial, most_overhead) in [
        (
            Trial {
                packaging: Packaging::Ts,
                is_paced: true,
                ..narrow("rate=2.35,delay=80,policer=0.52", 0.5)
            },
            0.1,
        ),
        (narrow("rate=3.97,queue=60,delay=80,download,policer=1.13", 1.0), 0.4),
        (narrow("rate=0.6,delay=80,loss=0.002", 0.2), 0.2),
    ] {
        let overhead = mean(&trial.run_seeds(12), |run| run.overhead);
        assert!(overhead < most_overhead, "{overhead} on {:?}", trial.link);
    }
}
