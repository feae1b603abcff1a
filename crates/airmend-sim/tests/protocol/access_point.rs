//! What a Linux access point does: airtime fairness, CoDel and power saving.

use airmend_media::FrameType;
use airmend_sim::{BEACON_INTERVAL, Outcome, Phy, Queueing, Trial, Wlan, WlanSettings};

use crate::harness::*;

/// Ten seconds of video through 802.11ac with Linux's queue.
fn run(bit_rate: f64, agents: Option<SenderConfig>, change: impl FnOnce(&mut WlanSettings)) -> Outcome {
    let mut trial = Trial::default();
    trial.cell.phy = Phy::Ac;
    trial.cell.queueing = Queueing::Fair;
    trial.cell.link.queue = 8192;
    change(&mut trial.cell);
    trial.playout = agents.as_ref().map_or(ms(1000), |config| config.latency + ms(50));
    trial.agents = agents;
    let packets = [bit_rate / 30.0 / 9600.0; 3];
    let mut pattern = [FrameType::P; 30];
    pattern[0] = FrameType::I;
    trial.run(&FrameTrace::patterned(&pattern, packets, 1200, ms(1000) / 30, 300, 1).into()).unwrap()
}

#[test]
fn a_slow_station_takes_half_of_the_airtime_and_not_all() {
    let [fifo, fair] = [Queueing::Fifo, Queueing::Fair].map(|queueing| {
        run(20e6, None, |cell| {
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
    let outcome = run(100e6, None, |cell| {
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
        run(2e6, None, |cell| cell.clone_from(&settings)).frame_delay
    });
    assert!(fifo > 0.1 && fair < 0.01, "{fifo} and {fair}");
}

#[test]
fn codel_drops_what_a_stream_sends_too_much() {
    let outcome = run(11e6, None, |cell| cell.link.rate = Some(11e6));
    // With no drops the queue would grow by a tenth of a second in every second.
    assert!((0.05..0.15).contains(&outcome.residual_loss), "{}", outcome.residual_loss);
    assert!(outcome.longest_frame_delay < 0.5, "{}", outcome.longest_frame_delay);
}

#[test]
fn multicast_waits_for_the_dtim_beacon() {
    for period in [1, 3] {
        let outcome = run(1e6, None, |cell| {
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
    let outcome = run(8e6, None, |cell| {
        cell.link.receivers = 2;
        cell.basic_rate = Some(54e6);
        cell.dtim_period = Some(3);
    });
    // Each period brings 256 packets, and 128 are kept.
    assert!((0.46..0.54).contains(&outcome.residual_loss), "{}", outcome.residual_loss);
}

#[test]
fn a_stream_keeps_its_receiver_awake() {
    let outcome = run(4e6, None, |cell| cell.dtim_period = Some(3));
    assert!(outcome.frame_delay < 0.005, "{}", outcome.frame_delay);
    assert!(outcome.longest_frame_delay > 0.09, "the first frame waits for a beacon");
}
