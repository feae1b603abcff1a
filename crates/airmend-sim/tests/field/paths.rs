//! Two links: the frames of a full copy, for a small part of its bytes.

use airmend_core::PathRole::{self, Backup, Copy, Share};
use airmend_sim::Packaging;

use crate::harness::{Trial, mean, ms};

const CELLULAR: &str = "rate=15,delay=25";
const OUTAGES: &str = "rate=30,outage=400/5,loss=0.002";

/// Wi-Fi that is too slow for the stream for half of the time.
const DIPS: &str = "steps=0:20/5:2/9:12/12:0.5/14:6/18:3/24:25";

/// A walk out of a building: Wi-Fi fades and is gone.
const WALK: &str = "steps=0:12/9:4.2/11:7/12:5/14:3.9/15:1.2/16:0.7/17:1.6/18:0";

/// RTP in the clear, and MPEG-TS encrypted.
fn variants(trial: &Trial) -> [Trial; 2] {
    [trial.clone(), Trial { packaging: Packaging::Ts, ..trial.clone() }.encrypted()]
}

/// Holds a link with a backup to a share of frames on time, and to a share of the stream's bytes on the backup.
#[track_caller]
fn holds(first: &str, on_time: f64, on_backup: f64) {
    for trial in variants(&Trial::on(first).with_path(CELLULAR, Backup)) {
        let runs = trial.run_seeds(3);
        let found = (mean(&runs, |run| run.on_time), mean(&runs, |run| run.further_shares[0]));
        assert!(found.0 >= on_time && found.1 <= on_backup, "{first}, {:?}: {found:?}", trial.packaging);
    }
}

#[test]
fn a_backup_beside_a_clean_link_is_all_but_silent_and_adds_no_wait() {
    holds("rate=30", 1.0, 0.003);
    let alone = Trial::on("rate=30");
    let with = alone.clone().with_path(CELLULAR, Backup).run();
    assert!(with.p99_delay < alone.run().p99_delay + ms(2), "{with:?}");
}

#[test]
fn a_backup_carries_the_stream_through_outages() {
    holds(OUTAGES, 0.998, 0.15);
}

#[test]
fn a_backup_carries_the_stream_through_stalls() {
    holds("rate=30,stall=400/11,loss=0.002", 0.998, 0.07);
}

#[test]
fn a_backup_carries_what_a_slow_link_has_no_room_for() {
    holds(DIPS, 0.99, 0.6);
}

#[test]
fn a_backup_takes_over_from_a_link_that_fades_away() {
    holds(WALK, 0.99, 0.8);
}

#[test]
fn a_backup_takes_over_from_a_link_that_loses_half() {
    let trial = Trial::on("rate=30,loss=0.5");
    assert!(trial.run().on_time < 0.9);
    assert!(mean(&trial.with_path(CELLULAR, Backup).run_seeds(3), |run| run.on_time) >= 0.95);
}

#[test]
fn shared_paths_add_their_capacities_and_neither_is_taken_for_lossy() {
    let trial = Trial { mbps: 10.0, latency: ms(250), ..Trial::on("rate=8") };
    assert!(trial.run().on_time < 0.05);
    for trial in variants(&trial.with_path("rate=8,delay=10", Share)) {
        for run in trial.run_seeds(2) {
            assert!(run.on_time >= 0.99 && run.overhead <= 0.1, "{run:?}");
            assert!(
                run.estimate.loss < 1e-4 && run.sender.resent + run.sender.repair_symbols < 100,
                "{run:?}"
            );
        }
    }
}

#[test]
fn shared_paths_recover_from_a_stall_and_do_not_fill_each_other_with_copies() {
    const STALLS_ONCE: &str = "steps=0:8/3:0/3.2:8/100:8";
    for (first, second, mbps) in
        [(STALLS_ONCE, "rate=8", 10.0), ("rate=8", STALLS_ONCE, 10.0), ("rate=8", "rate=8", 12.0)]
    {
        let trial = Trial { mbps, latency: ms(250), seconds: 12, ..Trial::on(first) };
        let second = format!("{second},delay=10");
        for trial in variants(&trial.with_path(&second, Share)) {
            let run = trial.run();
            assert!(run.on_time >= 0.93 && run.overhead <= 0.15, "{first} and {second}: {run:?}");
        }
    }
}

#[test]
fn four_paths_share_a_stream_that_needs_them_all() {
    let trial = Trial { mbps: 10.0, latency: ms(400), ..Trial::on("rate=4") };
    let links = ["rate=4,delay=10", "rate=4,delay=20", "rate=4,delay=5"];
    let run = links.iter().fold(trial, |trial, link| trial.with_path(link, Share)).run();
    assert!(run.on_time >= 0.95 && run.further_shares.iter().all(|&share| share > 0.15), "{run:?}");
}

#[test]
fn a_copy_has_everything_and_hides_an_outage_without_a_wait() {
    let run = Trial::on(OUTAGES).with_path(CELLULAR, Copy).run();
    assert!(run.on_time == 1.0 && (1.0..1.1).contains(&run.further_shares[0]), "{run:?}");
}

#[test]
fn a_path_that_is_slow_lossy_or_dead_does_no_harm() {
    const DEAD: &str = "steps=0:0/86000:1";
    let bad_paths = ["rate=0.5,delay=25", "rate=15,delay=300", "rate=15,delay=25,loss=0.4", DEAD];
    for first in ["rate=30,loss=0.05", OUTAGES, "rate=20,stall=250/2,loss=0.03", DIPS] {
        let alone = Trial { seconds: 20, ..Trial::on(first) };
        let on_time = |trial: &Trial| mean(&trial.run_seeds(2), |run| run.on_time);
        let least = on_time(&alone) - 0.01;
        for (second, role) in
            bad_paths.into_iter().flat_map(|link| [Backup, Share].map(|role: PathRole| (link, role)))
        {
            let found = on_time(&alone.clone().with_path(second, role));
            assert!(found >= least, "{first} with {second} as {role:?}: {found} < {least}");
        }
    }
}

#[test]
fn shedding_and_the_encoder_work_from_the_paths_together() {
    let steered = |link| Trial::on(link).steered();
    let with_room = steered(DIPS).with_path(CELLULAR, Backup).run();
    assert!(with_room.on_time >= 0.99 && with_room.shown_mbps > 3.8, "{with_room:?}");

    let alone = steered("rate=2").run();
    // The camera starts at twice the first path's rate, and that queue must not pass for the path's length.
    for together in steered("rate=2").with_path("rate=1.5,delay=10", Share).run_seeds(6) {
        assert!(
            together.on_time >= 0.85 && together.shown_mbps > 1.4 * alone.shown_mbps,
            "{together:?} {alone:?}"
        );
    }
}
