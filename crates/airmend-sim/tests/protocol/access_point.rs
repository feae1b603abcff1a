//! What a Linux access point does: airtime fairness, CoDel and power saving.

use airmend_media::FrameType;
use airmend_sim::{BEACON_INTERVAL, Outcome, Phy, Queueing, Trial, Wlan, WlanSettings};

use crate::harness::*;

/// Ten seconds of video through 802.11ac with Linux's queue. A key frame is `key_size` times as large as the others.
fn run_trial(bit_rate: f64, key_size: f64, change: impl FnOnce(&mut Trial)) -> Outcome {
    let mut trial = Trial::default();
    trial.cell.phy = Phy::Ac;
    trial.cell.queueing = Queueing::Fair;
    trial.cell.link.queue = 8192;
    change(&mut trial);
    trial.playout = trial.agents.as_ref().map_or(ms(1000), |config| config.latency + ms(50));
    let packets = bit_rate / (29.0 + key_size) / 9600.0;
    let mut pattern = [FrameType::P; 30];
    pattern[0] = FrameType::I;
    let sizes = [key_size * packets, packets, packets];
    trial.run(&FrameTrace::patterned(&pattern, sizes, 1200, ms(1000) / 30, 300, 1).into()).unwrap()
}

/// The same with even frames and no agents.
fn run(bit_rate: f64, change: impl FnOnce(&mut WlanSettings)) -> Outcome {
    run_trial(bit_rate, 1.0, |trial| change(&mut trial.cell))
}

#[test]
fn a_slow_station_takes_half_of_the_airtime_and_not_all() {
    let [fifo, fair] = [Queueing::Fifo, Queueing::Fair].map(|queueing| {
        run(20e6, |cell| {
            cell.queueing = queueing;
            cell.background.rate = 20e6;
            cell.background.station_rate = Some(6.5e6);
        })
    });
    assert!(fifo.residual_loss > 0.5, "{}", fifo.residual_loss);
    assert_eq!(fair.residual_loss, 0.0);
    assert!(fair.frame_delay < 0.01, "{}", fair.frame_delay);
}

#[test]
fn two_backlogged_stations_get_equal_airtime_whatever_their_rates() {
    let outcome = run(100e6, |cell| {
        cell.link.rate = Some(65e6);
        cell.background.rate = 20e6;
        cell.background.station_rate = Some(13e6);
    });
    assert!((0.45..0.55).contains(&outcome.airtime), "{}", outcome.airtime);
}

#[test]
fn a_download_keeps_its_throughput_and_no_longer_delays_the_video() {
    let mut settings = WlanSettings::default();
    settings.phy = Phy::Ac;
    settings.link.rate = Some(65e6);
    settings.link.attempts = 7;
    settings.link.queue = 2000;
    settings.background.downloads = 1;
    let [fifo, fair] = [Queueing::Fifo, Queueing::Fair].map(|queueing| {
        settings.queueing = queueing;
        let mut wlan = Wlan::new(settings.clone()).unwrap();
        wlan.poll(Time::ZERO + ms(20_000));
        wlan.stats().background_packets as f64
    });
    assert!(fair > 0.85 * fifo, "the download keeps its throughput: {fair} against {fifo}");

    let [fifo, fair] = [Queueing::Fifo, Queueing::Fair].map(|queueing| {
        settings.queueing = queueing;
        run(2e6, |cell| cell.clone_from(&settings)).frame_delay
    });
    assert!(fifo > 0.1 && fair < 0.01, "{fifo} and {fair}");
}

#[test]
fn codel_drops_what_a_stream_sends_too_much() {
    let outcome = run(11e6, |cell| cell.link.rate = Some(11e6));
    // With no drops the queue would grow by a tenth of a second in every second.
    assert!((0.05..0.15).contains(&outcome.residual_loss), "{}", outcome.residual_loss);
    assert!(outcome.longest_frame_delay < 0.5, "{}", outcome.longest_frame_delay);
}

#[test]
fn multicast_waits_for_the_dtim_beacon() {
    for period in [1, 3] {
        let outcome = run(1e6, |cell| {
            cell.link.receivers = 2;
            cell.basic_rate = Some(54e6);
            cell.dtim_period = Some(period);
        });
        let periods = outcome.frame_delay / (period * BEACON_INTERVAL).as_secs_f64();
        assert!((0.48..0.55).contains(&periods), "{periods} of DTIM period {period}");
        assert_eq!(outcome.residual_loss, 0.0);
    }
}

#[test]
fn multicast_beyond_the_buffer_for_one_dtim_is_lost() {
    let outcome = run(8e6, |cell| {
        cell.link.receivers = 2;
        cell.basic_rate = Some(54e6);
        cell.dtim_period = Some(3);
    });
    // Each period brings 256 packets, and 128 are kept.
    assert!((0.46..0.54).contains(&outcome.residual_loss), "{}", outcome.residual_loss);
}

#[test]
fn a_receiver_dozes_only_between_the_frames_of_a_slow_stream() {
    let [fast, slow] = [40, 250].map(|interval| {
        let mut trial = Trial::default();
        trial.cell.dtim_period = Some(3);
        let trace = FrameTrace::patterned(&[FrameType::I], [4.0; 3], 1200, ms(interval), 100, 1);
        trial.run(&trace.into()).unwrap()
    });
    assert!(fast.longest_frame_delay < 0.002, "{}", fast.longest_frame_delay);
    assert!((0.4..0.6).contains(&(slow.frame_delay / BEACON_INTERVAL.as_secs_f64())), "{}", slow.frame_delay);
}

#[test]
fn auto_takes_no_packet_for_lost_that_its_own_packets_have_overtaken() {
    for packaging in PACKAGINGS {
        // On the long path there is FEC, which overtakes as probes do.
        for (loss, delay) in [(0.0, ms(1)), (0.05, ms(1)), (0.05, ms(30))] {
            let [shared, beside] = [false, true].map(|has_repair_port| {
                run_trial(8e6, 5.0, |trial| {
                    trial.agents = Some(config(|config| config.max_wait = Some(config.latency)));
                    trial.packaging = packaging;
                    trial.cell.has_repair_port = has_repair_port;
                    trial.cell.link.rate = Some(40e6);
                    trial.cell.link.loss = Loss::Independent(loss);
                    trial.cell.link.delay = delay;
                })
            });
            let figures = [&shared, &beside].map(|it| (it.residual_loss, it.byte_overhead));
            let case = format!("{packaging:?}, {loss}, {delay:?}: {figures:.3?}");
            assert!(beside.residual_loss <= shared.residual_loss + 0.01, "{case}");
            assert!(beside.byte_overhead < shared.byte_overhead + 0.08, "{case}");
        }
    }
}

/// Five receivers whose multicast waits for the DTIM beacon.
fn dozing_group(bit_rate: f64, period: u32, loss: f64, latency: Option<Duration>, seed: u64) -> Outcome {
    run_trial(bit_rate, 5.0, |trial| {
        trial.agents = latency.map(|latency| config(|config| config.latency = latency));
        trial.cell.link.receivers = 5;
        trial.cell.link.loss = Loss::Independent(loss);
        trial.cell.link.seed = seed;
        trial.cell.basic_rate = Some(24e6);
        trial.cell.dtim_period = Some(period);
    })
}

#[test]
fn reports_keep_out_of_the_burst_that_follows_a_dtim_beacon() {
    let outcomes = [1, 2, 3].map(|seed| dozing_group(2e6, 1, 0.0, Some(ms(100)), seed));
    assert_eq!(outcomes.each_ref().map(|outcome| outcome.decodable_frames), [1.0; 3]);
    let overheads = outcomes.map(|outcome| outcome.byte_overhead);
    assert!(overheads.iter().sum::<f64>() / 3.0 < 0.2, "{overheads:?}");
}

#[test]
fn auto_mends_a_dozing_group_if_the_budget_spans_the_wait() {
    let outcome = dozing_group(2e6, 3, 0.03, Some(ms(1000)), 1);
    assert_eq!(outcome.decodable_frames, 1.0);
    assert!(outcome.byte_overhead < 0.25, "{}", outcome.byte_overhead);
}

#[test]
fn auto_stops_adding_to_a_dtim_buffer_that_overflows() {
    // It takes a few reports to show, so the first three seconds are left out.
    let [bare, auto] = [None, Some(ms(500))].map(|latency| {
        let arrived = dozing_group(4e6, 3, 0.0, latency, 1).first.arrived;
        let later = &arrived[arrived.len() * 3 / 10..];
        later.iter().filter(|&&came| !came).count() as f64 / later.len() as f64
    });
    assert!(bare > 0.05 && auto < bare + 0.01, "{auto} against {bare}");
}
