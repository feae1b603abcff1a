//! The simulated cell against theory.

use airmend_core::model::{Contention, ExtendedGilbert, residual_loss};
use airmend_media::FrameType;
use airmend_sim::{Outcome, Phy, Trial, Wlan, WlanSettings};

use crate::harness::*;

fn cell(change: impl FnOnce(&mut WlanSettings)) -> WlanSettings {
    let mut settings = WlanSettings::default();
    change(&mut settings);
    settings
}

/// Packets of 1000 bytes, 10 ms apart.
fn steady(packets: usize) -> FrameTrace {
    FrameTrace::patterned(&[FrameType::I], [1.0; 3], 1000, ms(10), packets, 1)
}

fn outcome(cell: WlanSettings, agents: Option<SenderConfig>, trace: FrameTrace) -> Outcome {
    let mut trial = Trial::default();
    trial.cell = cell;
    trial.agents = agents;
    trial.playout = ms(2000);
    trial.run(&trace.into()).unwrap()
}

/// The background packets a second that get through.
fn throughput(settings: WlanSettings) -> f64 {
    let mut wlan = Wlan::new(settings).unwrap();
    wlan.poll(Time::ZERO + ms(10_000));
    wlan.stats().background_packets as f64 / 10.0
}

#[test]
fn saturation_throughput_is_within_five_percent_of_bianchis() {
    for stations in [1, 2, 4, 8, 16, 32] {
        let measured = throughput(cell(|cell| {
            cell.phy = Phy::B;
            cell.edca = false;
            cell.link.attempts = 64;
            cell.background.stations = stations;
            cell.background.rate = 30e6;
        }));
        let ratio = measured / Contention::dsss(1028).packet_rate(stations as u32);
        assert!((0.95..1.05).contains(&ratio), "{stations} stations: {ratio}");
    }
}

#[test]
fn aggregation_lifts_the_throughput_at_the_same_rate() {
    let [single, aggregated] = [Phy::G, Phy::N].map(|phy| {
        8.0 * 1028.0
            * throughput(cell(|cell| {
                cell.phy = phy;
                cell.link.rate = Some(54e6);
                cell.background.rate = 80e6;
            }))
    });
    // One exchange of g: 186 µs of data, 44 to acknowledge, 37 of deferral and 67.5 of mean back-off.
    assert!((single / (8.0 * 1028.0 / 334.5e-6) - 1.0).abs() < 0.01, "{single}");
    assert!((48e6..54e6).contains(&aggregated), "{aggregated}");
}

#[test]
fn residual_loss_is_that_of_lins_eq_9() {
    let lossy = cell(|cell| {
        cell.link.loss = Loss::Independent(0.6);
        cell.link.attempts = 4;
    });
    let agents = config(|config| {
        config.policy = Scheme::Sfec;
        config.latency = ms(1000);
        config.assume_loss = Some(0.0);
    });
    let measured = outcome(lossy, Some(agents), steady(80_000)).residual_loss;
    let expected = residual_loss(8, 3, 0.6f64.powi(4));
    // A failed block loses about three media packets, which widens the error by the root of that.
    assert!(
        (measured - expected).abs() < 3.0 * (3.3 * expected / 80_000.0).sqrt(),
        "{measured} against {expected}"
    );
}

#[test]
fn the_estimate_follows_a_step_in_the_loss() {
    let steps = vec![(ms(0), Loss::Independent(0.3)), (ms(20_000), Loss::Independent(0.6))];
    let wlan = Wlan::new(cell(|cell| {
        cell.link.loss = Loss::Schedule(steps);
        cell.link.attempts = 4;
    }))
    .unwrap();
    let mut rig = rig(
        wlan,
        &config(|config| {
            config.policy = Scheme::Ered;
            config.attempts = Some(4);
        }),
    );
    let mut estimates = Vec::new();
    for packet in steady(4000).packetize(Packaging::Rtp, 1000, 1) {
        rig.play([packet]);
        estimates.push(rig.sender.as_ref().unwrap().estimate().attempt_loss.unwrap_or(0.0));
    }
    for (span, loss, error) in [(200..2000, 0.3, 0.03), (2100..2300, 0.6, 0.08), (2100..4000, 0.6, 0.03)] {
        let mean = estimates[span.clone()].iter().sum::<f64>() / span.len() as f64;
        assert!((mean - loss).abs() < error, "{mean} in {span:?}");
    }
}

#[test]
fn each_kind_of_loss_has_its_rate() {
    let runs = ExtendedGilbert { loss_after: [0.05, 0.8, 0.5, 0.0, 0.0, 0.0, 0.0, 0.0] };
    let clean_bits = 0.999 * (1.0 - 0.001 / 0.999 / 80.0f64).powi(8 * 1028 - 1);
    let cases = [
        (Loss::GilbertElliott { stay: [0.96, 0.94], loss: [0.001, 0.5] }, 0.6 * 0.001 + 0.4 * 0.5),
        (Loss::Runs(runs), runs.loss()),
        (Loss::BitErrors { rate: 0.001, length: 80.0 }, 1.0 - clean_bits),
        (Loss::Replay([true, false, false, false].into()), 0.25),
    ];
    for (loss, rate) in cases {
        let measured =
            outcome(cell(|cell| cell.link.loss = loss.clone()), None, steady(40_000)).residual_loss;
        assert!((measured / rate - 1.0).abs() < 0.06, "{loss:?}: {measured} against {rate}");
    }
}

#[test]
fn multicast_goes_once_and_slowly_and_copies_are_retried() {
    let [group, copies] = [false, true].map(|unicast_copies| {
        let room = cell(|cell| {
            cell.link.loss = Loss::Independent(0.1);
            cell.link.attempts = 7;
            cell.link.receivers = 4;
            cell.unicast_copies = unicast_copies;
        });
        outcome(room, None, steady(5000))
    });
    assert!((group.residual_loss - 0.1).abs() < 0.01 && copies.residual_loss == 0.0);
    assert!(
        (group.airtime - 0.145).abs() < 0.001 && (copies.airtime - 4.0 * 0.023 / 0.9).abs() < 0.002,
        "{} {}",
        group.airtime,
        copies.airtime
    );
}

#[test]
fn the_video_category_passes_a_queue_that_tcp_fills() {
    let busy = cell(|cell| {
        cell.link.attempts = 7;
        cell.background.downloads = 2;
    });
    let [plain, marked] = [None, Some(34)].map(|class| {
        let agents = config(|config| {
            config.policy = Scheme::None;
            config.marks.key = class;
            config.marks.reference = class;
        });
        outcome(busy.clone(), Some(agents), steady(2000))
    });
    assert!(
        plain.mean_queue > 25.0 && plain.frame_delay > 0.01 && marked.frame_delay < 0.002,
        "{} {}",
        plain.frame_delay,
        marked.frame_delay
    );
}

#[test]
fn aggregates_keep_the_order_through_retries() {
    let lossy = cell(|cell| {
        cell.phy = Phy::N;
        cell.link.loss = Loss::Independent(0.3);
        cell.link.attempts = 32;
        cell.link.queue = 1000;
    });
    let score = outcome(lossy, None, FrameTrace::camera(8e6, 5, 1)).first;
    assert_eq!((score.residual_loss, score.reordered, score.duplicates), (0.0, 0, 0));
}

#[test]
fn a_groups_nacks_do_not_swamp_a_slow_multicast_rate() {
    let mut trial = Trial::default();
    trial.cell = cell(|cell| {
        cell.link.loss = Loss::Independent(0.02);
        cell.link.receivers = 20;
        cell.link.queue = 1000;
    });
    trial.agents = Some(SenderConfig::default());
    let result = trial.run(&FrameTrace::camera(2e6, 60, 1).into()).unwrap();
    assert!(
        result.residual_loss < 0.01 && result.decodable_frames > 0.75,
        "{} {}",
        result.residual_loss,
        result.byte_overhead
    );
}

#[test]
fn the_airtime_of_a_retransmission_counts_as_added() {
    let lossy = cell(|cell| cell.link.loss = Loss::Independent(0.2));
    let [bare, auto] =
        [None, Some(SenderConfig::default())].map(|agents| outcome(lossy.clone(), agents, steady(1000)));
    let added = auto.airtime / bare.airtime - 1.0;
    assert!(
        added > 0.25 && (auto.airtime_overhead / added - 1.0).abs() < 0.1,
        "{added}: {}",
        auto.airtime_overhead
    );
}
