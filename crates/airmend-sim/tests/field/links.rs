//! The links on which airmend must win, each as the mean of a few seeds.

use airmend_sim::Packaging;

use crate::harness::{Outcome, Trial, mean};

const SEEDS: u64 = 6;

/// Runs a link with RTP and with MPEG-TS, and holds each to these shares of frames on time and decodable.
#[track_caller]
fn holds(trial: &Trial, on_time: f64, decodable: f64) -> Vec<Outcome> {
    let mut all = Vec::new();
    for packaging in [Packaging::Rtp, Packaging::Ts] {
        let runs = Trial { packaging, ..trial.clone() }.run_seeds(SEEDS);
        let found = (mean(&runs, |run| run.on_time), mean(&runs, |run| run.decodable));
        assert!(found.0 >= on_time && found.1 >= decodable, "{packaging:?}: {found:?}");
        all.extend(runs);
    }
    all
}

#[test]
fn behind_a_download_frames_stay_on_time_and_the_download_keeps_its_rate() {
    let trial = Trial::on("rate=30,loss=0.03,queue=150,download");
    let bare = trial.bare().run();
    assert!(bare.on_time < 0.05);
    for run in holds(&trial, 0.97, 0.97) {
        assert!(run.download_mbps >= 0.9 * bare.download_mbps, "{run:?}");
    }
}

#[test]
fn what_an_outage_took_is_sent_late_for_the_frames_that_depend_on_it() {
    holds(&Trial::on("rate=30,outage=400/5,loss=0.002"), 0.91, 0.995);
}

/// A stall that begins while a gap is open outlasts the budget, so a few groups of pictures are lost even so.
#[test]
fn losses_around_a_stall_are_repaired() {
    holds(&Trial::on("rate=20,stall=250/2,loss=0.03"), 0.88, 0.98);
}

#[test]
fn rare_long_stalls_cost_no_more_than_on_a_link_that_loses_nothing() {
    let unavoidable = Trial::on("rate=30,stall=400/11").bare().run_seeds(SEEDS);
    let on_time = mean(&unavoidable, |run| run.on_time) - 0.005;
    let runs = holds(&Trial::on("rate=30,stall=400/11,loss=0.002"), on_time, 0.999);
    assert!(mean(&runs, |run| run.overhead) < 0.025);
}

#[test]
fn the_same_holds_for_slow_and_fast_streams() {
    for (mbps, link, on_time) in [
        (1.0, "rate=30,outage=400/5,loss=0.002", 0.91),
        (1.0, "rate=20,stall=250/2,loss=0.03", 0.88),
        (1.0, "rate=30,loss=0.03,queue=150,download", 0.95),
        (20.0, "rate=150,outage=400/5,loss=0.002", 0.91),
        (20.0, "rate=100,stall=250/2,loss=0.03,queue=2500", 0.88),
        (20.0, "rate=150,loss=0.03,queue=750,download", 0.95),
    ] {
        let seeds = if mbps < 4.0 { SEEDS } else { 1 };
        let found = mean(&Trial { mbps, ..Trial::on(link) }.run_seeds(seeds), |run| run.on_time);
        assert!(found >= on_time, "{mbps} Mbit/s on {link}: {found}");
    }
}

#[test]
fn dips_below_the_streams_rate_get_next_to_nothing_added() {
    let trial = Trial::on("steps=0:20/5:2/9:12/12:0.5/14:6/18:3/24:25");
    let (with, without) = (trial.run(), trial.bare().run());
    assert!(without.on_time < 0.7 && with.on_time >= without.on_time, "{with:?}");
    assert!(with.overhead < 0.02, "{with:?}");
}

#[test]
fn a_clean_link_costs_under_one_percent_and_no_wait() {
    let trial = Trial::on("rate=30");
    let (with, without) = (trial.run(), trial.bare().run());
    assert!(with.overhead < 0.01 && with.sender.resent + with.sender.repair_symbols == 0, "{with:?}");
    assert!(with.p99_delay.abs_diff(without.p99_delay).as_micros() < 100, "{with:?}");
}
