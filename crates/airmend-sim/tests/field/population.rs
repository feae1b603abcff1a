//! Ordinary Wi-Fi cells and streams, drawn at random. A row that was chosen by hand can be tuned to, and these cannot.

use std::time::Duration;

use airmend_core::SenderConfig;
use airmend_media::FrameType::{I, P};
use airmend_sim::{
    Episodes, FrameTrace, Loss, Outcome, Packaging, Phy, Queueing, Trial, Video, WlanSettings,
};
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::harness::ms;
use crate::no_harm::{HARMED_SHARE, cases, lasting_harm};

const SECONDS: usize = 12;

/// What a player allows beyond the budget.
const PLAYOUT_MARGIN: Duration = ms(50);

struct Cell {
    trial: Trial,
    latency: Duration,
    video: Video,
}

fn pick<T: Copy>(rng: &mut Pcg64Mcg, choices: &[T]) -> T {
    *choices.choose(rng).unwrap()
}

impl Cell {
    /// Every radio retries, as real ones do, and every stream fits its link on average.
    fn ordinary(rng: &mut Pcg64Mcg) -> Self {
        let (phy, rates): (_, &[f64]) = pick(
            rng,
            &[
                (Phy::N, &[26.0, 65.0, 144.0][..]),
                (Phy::Ac, &[32.5, 65.0, 130.0, 390.0]),
                (Phy::Ax, &[86.0, 172.0, 574.0]),
            ],
        );
        let rate = pick(rng, rates) * 1e6;
        let mut trial = Trial::default();
        trial.cell.phy = phy;
        trial.cell.link.rate = Some(rate);
        trial.cell.link.attempts = 7;
        trial.cell.link.queue = 256;

        trial.cell.link.loss = Loss::Independent(rng.random_range(0.02..0.25));
        for _ in 0..pick(rng, &[0, 1, 1, 1, 1, 1, 1, 2]) {
            add_trouble(rng, &mut trial);
        }
        let bits_per_second = (rate * rng.random_range(0.02..0.12)).min(20e6);
        Self { trial, latency: ms(pick(rng, &[50, 100, 100, 200])), video: stream(rng, bits_per_second) }
    }

    /// The same, or with jitter, a policer, MPEG-TS, a slow stream or a group.
    fn wide(rng: &mut Pcg64Mcg) -> Self {
        let mut cell = Self::ordinary(rng);
        let bits_per_second = if rng.random_bool(0.2) { 2e5 } else { rng.random_range(1e6..5e6) };
        cell.video = stream(rng, bits_per_second);
        let wlan = &mut cell.trial.cell;
        wlan.link.queue = pick(rng, &[50, 256, 256]);
        match rng.random_range(0..4) {
            0 => wlan.link.jitter = ms(rng.random_range(2..50)),
            1 => wlan.link.policer = Some(bits_per_second * rng.random_range(0.8..2.0)),
            2 => {
                wlan.link.receivers = rng.random_range(2..12);
                wlan.link.loss = Loss::Independent(pick(rng, &[0.0, 0.001, 0.02]));
                wlan.basic_rate = Some(pick(rng, &[6e6, 12e6, 24e6]));
                wlan.dtim_period = pick(rng, &[None, None, Some(1), Some(3)]);
            }
            _ => {}
        }
        cell.trial.packaging = pick(rng, &[Packaging::Rtp, Packaging::Ts]);
        cell
    }

    fn run(&self, agents: Option<&SenderConfig>, seed: u64) -> Outcome {
        let mut trial = self.trial.clone();
        trial.cell.link.seed = seed;
        trial.playout = self.latency + PLAYOUT_MARGIN;
        trial.agents = agents.cloned();
        if let Some(config) = &mut trial.agents {
            config.latency = self.latency;
            config.max_wait = config.max_wait.map(|wait| wait.max(self.latency));
        }
        trial.run(&self.video).unwrap()
    }

    fn harm(&self, agents: &SenderConfig, seeds: u64) -> f64 {
        let harm = |seed| self.run(None, seed).on_time_frames - self.run(Some(agents), seed).on_time_frames;
        (1..=seeds).map(harm).sum::<f64>() / seeds as f64
    }
}

fn add_trouble(rng: &mut Pcg64Mcg, trial: &mut Trial) {
    let rate = trial.cell.rate();
    let (link, background) = (&mut trial.cell.link, &mut trial.cell.background);
    match rng.random_range(0..6) {
        0 => link.loss = Loss::Independent(rng.random_range(0.4..0.6)),
        1 => {
            link.loss =
                Loss::Fades { rate: rng.random_range(0.01..0.06), length: ms(pick(rng, &[10, 20, 40])) }
        }
        2 => {
            background.downloads = rng.random_range(1..=3);
            background.station_rate = Some(rate * pick(rng, &[0.25, 0.5, 1.0]));
        }
        3 => {
            background.stations = rng.random_range(3..=12);
            background.rate = rate * rng.random_range(0.1..0.3);
        }
        4 => link.stall = Some(Episodes::new(ms(pick(rng, &[60, 120, 250])), ms(pick(rng, &[3000, 7000])))),
        _ => link.outage = Some(Episodes::new(ms(pick(rng, &[50, 150, 400])), ms(7000))),
    }
}

/// Key frames come every one to four seconds, and are many times the size of the others.
fn stream(rng: &mut Pcg64Mcg, bits_per_second: f64) -> Video {
    let (fps, key_size) = (pick(rng, &[15, 25, 30, 30, 60]), pick(rng, &[3, 6, 10, 20]));
    let gop = fps * pick(rng, &[1, 2, 2, 4]);
    let bytes = bits_per_second as usize / 8 * gop / fps / (gop - 1 + key_size);
    let frame = |index| if index % gop == 0 { (I, key_size * bytes) } else { (P, bytes) };
    FrameTrace::from_types((0..SECONDS * fps).map(frame).collect(), ms(1000) / fps as u32, false).into()
}

fn patient() -> SenderConfig {
    let mut config = SenderConfig::default();
    config.max_wait = Some(ms(1000));
    config
}

/// A wait that each cell raises to just its budget.
fn bound() -> SenderConfig {
    let mut config = SenderConfig::default();
    config.max_wait = Some(Duration::ZERO);
    config
}

/// The mean share of frames on time, that of the worst tenth, and the mean added airtime.
fn summary(agents: &SenderConfig) -> [f64; 3] {
    let run = |seed| Cell::ordinary(&mut Pcg64Mcg::seed_from_u64(seed)).run(Some(agents), seed);
    let mut outcomes: Vec<_> = (0..120).map(run).collect();
    outcomes.sort_by(|a, b| a.on_time_frames.total_cmp(&b.on_time_frames));
    let mean = |outcomes: &[Outcome], of: fn(&Outcome) -> f64| {
        outcomes.iter().map(of).sum::<f64>() / outcomes.len() as f64
    };
    [
        mean(&outcomes, |it| it.on_time_frames),
        mean(&outcomes[..outcomes.len() / 10], |it| it.on_time_frames),
        mean(&outcomes, |it| it.airtime_overhead),
    ]
}

#[test]
fn with_the_wait_nearly_every_frame_is_on_time_for_little_airtime() {
    let [all, worst, airtime] = summary(&patient());
    assert!(all >= 0.98 && worst >= 0.8 && airtime < 0.08, "{all} {worst} {airtime}");

    // Marked repair overtakes the media that it is for.
    let mut marked = patient();
    marked.marks.repair = Some(34);
    let [with_marks, ..] = summary(&marked);
    assert!(with_marks > all - 0.003, "{with_marks} against {all}");
}

#[test]
fn with_a_hard_bound_most_frames_still_are() {
    let [all, worst, airtime] = summary(&bound());
    assert!(all >= 0.925 && worst >= 0.31 && airtime < 0.08, "{all} {worst} {airtime}");
}

/// The cells of a kind in which the agents do lasting harm. Half of them have a hard bound.
fn harmed_cells(count: u64, draw: fn(&mut Pcg64Mcg) -> Cell) -> Vec<String> {
    let harmed = |seed| {
        let cell = draw(&mut Pcg64Mcg::seed_from_u64(seed));
        let agents = if seed % 2 == 0 { patient() } else { bound() };
        let harm = lasting_harm(|seeds| cell.harm(&agents, seeds))?;
        Some(format!("{harm:.3} in cell {seed}, at {:?}: {:?}", cell.latency, cell.trial))
    };
    (0..count).filter_map(harmed).collect()
}

#[test]
fn no_ordinary_cell_is_worse_with_agents() {
    assert_eq!(harmed_cells(cases(120), Cell::ordinary), [""; 0]);
}

#[test]
fn few_are_with_jitter_policers_groups_and_slow_streams() {
    let harmed = harmed_cells(cases(160), Cell::wide);
    println!("{}", harmed.join("\n"));
    assert!(harmed.len() as f64 <= HARMED_SHARE * cases(160) as f64);
}

/// Cells that leave no room for the agents' own packets, as the mean of some seeds.
#[test]
fn a_saturated_cell_and_a_slow_clean_group_are_no_worse() {
    let cell = |mbps: f64, latency, packaging, change: fn(&mut WlanSettings)| {
        let mut trial = Trial::default();
        trial.packaging = packaging;
        trial.cell.link.queue = 256;
        trial.cell.link.attempts = 7;
        change(&mut trial.cell);
        Cell { trial, latency: ms(latency), video: FrameTrace::camera(mbps * 1e6, 30, 1).into() }
    };
    let behind_downloads = cell(4.0, 100, Packaging::Ts, |cell| {
        (cell.phy, cell.link.rate, cell.queueing) = (Phy::Ac, Some(65e6), Queueing::Fair);
        cell.background.downloads = 8;
    });
    let in_a_crowd =
        cell(4.0, 50, Packaging::Rtp, |cell| (cell.background.stations, cell.background.rate) = (10, 60e6));
    let slow_group =
        cell(6.0, 100, Packaging::Ts, |cell| (cell.link.receivers, cell.basic_rate) = (10, Some(12e6)));
    for cell in [behind_downloads, in_a_crowd, slow_group] {
        assert_eq!(
            lasting_harm(|seeds| cell.harm(&SenderConfig::default(), seeds.max(4))),
            None,
            "{:?}",
            cell.trial
        );
    }
}
