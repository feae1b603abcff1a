//! Prints the outcomes of the trials in a file:
//!
//! ```sh
//! AIRMEND_TRIALS=trials.txt cargo test -p airmend-sim --test field explore -- --ignored --nocapture
//! ```
//!
//! Each line is a link, and then any of `none`, `ts`, `opaque`, `paced`, `obeys`, `shed`, `encoder`, `policy=NAME`, `mbps=N`,
//! `seconds=N`, `latency=MS`, `max-wait=MS`, `gop=FRAMES`, `key-size=N`,
//! `reroute=MS/SECONDS` (that delay from then on), `seed=N`, `seeds=N`, `encrypt`,
//! and for a further path `backup=LINK`, `share=LINK` or `copy=LINK`.

use airmend_core::{PathRole, Scheme};
use airmend_sim::Packaging;

use crate::harness::{Outcome, Reroute, Trial, mean};
use crate::link_text::{number, pair, seconds};

fn run(line: &str) -> Vec<Outcome> {
    let mut words = line.split_whitespace();
    let mut trial = Trial::on(words.next().expect("the line is not empty"));
    let mut seeds = 1;
    for word in words {
        match word.split_once('=').unwrap_or((word, "")) {
            ("none", "") => trial.agents = None,
            ("rtp", "") => trial.packaging = Packaging::Rtp,
            ("ts", "") => trial.packaging = Packaging::Ts,
            ("opaque", "") => trial.packaging = Packaging::Opaque,
            ("paced", "") => trial.is_paced = true,
            ("obeys", "") => trial.obeys = true,
            ("encoder", "") => trial.agents.get_or_insert_default().encoder = Some(Default::default()),
            ("shed", "") => trial.agents.get_or_insert_default().shed = true,
            ("policy", name) => {
                let policy = Scheme::ALL.iter().find(|policy| policy.name() == name);
                trial.agents.get_or_insert_default().policy = *policy.expect("the policy exists");
            }
            ("mbps", value) => trial.mbps = number(value),
            ("seconds", value) => trial.seconds = number(value) as u32,
            ("latency", value) => trial.latency = seconds(number(value) / 1e3),
            ("reroute", value) => {
                let (milliseconds, at) = pair(value, '/');
                trial.reroute = Some(Reroute { at: seconds(at), delay: seconds(milliseconds / 1e3) });
            }
            ("max-wait", value) => {
                trial.agents.get_or_insert_default().max_wait = Some(seconds(number(value) / 1e3))
            }
            ("gop", value) => trial.gop.frames = number(value) as u32,
            ("key-size", value) => trial.gop.key_size = number(value),
            ("seed", value) => trial.seed = number(value) as u64,
            ("seeds", value) => seeds = number(value) as u64,
            ("encrypt", "") => trial = trial.encrypted(),
            (name, link) => match PathRole::ALL.iter().find(|role| role.name() == name) {
                Some(&role) => trial = trial.with_path(link, role),
                None => panic!("'{word}' is no word of a trial"),
            },
        }
    }
    trial.run_seeds(seeds)
}

#[test]
#[ignore = "a tool, which needs AIRMEND_TRIALS"]
fn explore() {
    let path = std::env::var_os("AIRMEND_TRIALS").expect("AIRMEND_TRIALS names a file");
    let text = std::fs::read_to_string(path).unwrap();
    println!("on time  decod. freeze    p99  shown overhead download   loss resent  coded   shed further");
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let runs = run(line);
        println!(
            "{:7.3} {:7.3} {:6.0} {:6.0} {:6.2} {:8.3} {:8.2} {:6.4} {:6.0} {:6.0} {:6.0} {:7.3}  {line}",
            mean(&runs, |run| run.on_time),
            mean(&runs, |run| run.decodable),
            mean(&runs, |run| run.longest_freeze.as_secs_f64() * 1e3),
            mean(&runs, |run| run.p99_delay.as_secs_f64() * 1e3),
            mean(&runs, |run| run.shown_mbps),
            mean(&runs, |run| run.overhead),
            mean(&runs, |run| run.download_mbps),
            mean(&runs, |run| run.packet_loss),
            mean(&runs, |run| run.sender.resent as f64),
            mean(&runs, |run| run.sender.repair_symbols as f64),
            mean(&runs, |run| run.sender.shed as f64),
            mean(&runs, |run| run.further_shares.iter().sum()),
        );
    }
}
