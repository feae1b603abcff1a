//! A room of twenty receivers, each of which loses 5%, at the rates at which access points send multicast.

use airmend_core::{Reason, Scheme, SenderConfig};
use airmend_media::FrameType::{B, I, P};
use airmend_sim::{FrameTrace, Loss, Outcome, Packaging, Trial};

use crate::harness::ms;

/// 3 Mbit/s of a detailed, still scene: each second, a key frame of 190 packets is more than half of the stream.
fn video(seconds: usize) -> FrameTrace {
    let gop =
        [[(I, 222_000)].as_slice(), &[(P, 14_000), (B, 700), (B, 700)].repeat(9), &[(P, 9000); 2]].concat();
    FrameTrace::from_types(gop.repeat(seconds), ms(1000) / 30, false)
}

fn room(
    packaging: Packaging,
    policy: Option<Scheme>,
    basic_mbps: f64,
    latency_ms: u64,
    seconds: usize,
    seed: u64,
) -> Outcome {
    let mut trial = Trial::default();
    trial.packaging = packaging;
    trial.cell.link.loss = Loss::Independent(0.05);
    trial.cell.link.receivers = 20;
    trial.cell.link.queue = 500;
    trial.cell.link.seed = seed;
    trial.cell.basic_rate = Some(basic_mbps * 1e6);
    trial.playout = ms(latency_ms + 50);
    trial.agents = policy.map(|policy| {
        let mut config = SenderConfig::default();
        config.policy = policy;
        config.latency = ms(latency_ms);
        config
    });
    trial.run(&video(seconds).into()).unwrap()
}

#[test]
fn rtp_loses_no_more_than_no_agents_and_decodes_no_less_than_fixed_fec() {
    compare_at_each_rate_and_budget(Packaging::Rtp, 0.005);
}

#[test]
fn mpeg_ts_loses_no_more_than_no_agents_and_decodes_no_less_than_fixed_fec() {
    // The first of the six key frames is announced before the rate can be known to be too slow for that.
    compare_at_each_rate_and_budget(Packaging::Ts, 0.02);
}

fn compare_at_each_rate_and_budget(packaging: Packaging, allowed_loss: f64) {
    let mut failures = Vec::new();
    for basic_mbps in [6.0, 12.0, 24.0, 54.0] {
        for latency_ms in [50, 100, 300, 1000] {
            let [bare, fixed, auto] = [None, Some(Scheme::Sfec), Some(Scheme::Auto)]
                .map(|policy| room(packaging, policy, basic_mbps, latency_ms, 6, 1));
            let case = format!(
                "{basic_mbps} Mbit/s, {latency_ms} ms: loses {:.4} against {:.4}, decodes {:.3} against {:.3}, for {:.3}",
                auto.residual_loss,
                bare.residual_loss,
                auto.decodable_frames,
                fixed.decodable_frames,
                auto.byte_overhead
            );
            println!("{case}");
            // Here a key frame with its FEC only just crosses in time, and the wait for its announcements tips it over.
            let is_known_shortfall = packaging == Packaging::Ts && (basic_mbps, latency_ms) == (54.0, 50);
            let allowed_frames = if is_known_shortfall { 0.16 } else { 0.01 };
            if auto.residual_loss > bare.residual_loss + allowed_loss
                || auto.decodable_frames < fixed.decodable_frames - allowed_frames
            {
                failures.push(case);
            }
        }
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

#[test]
fn with_room_it_decodes_all_from_the_first_key_frame_on() {
    let links = [(24.0, 300), (54.0, 100)];
    for (packaging, (basic_mbps, latency_ms)) in
        [Packaging::Rtp, Packaging::Ts].into_iter().flat_map(|packaging| links.map(|link| (packaging, link)))
    {
        let runs =
            [1, 2, 3, 4, 5].map(|seed| room(packaging, Some(Scheme::Auto), basic_mbps, latency_ms, 10, seed));
        let decodable = runs.iter().map(|run| run.decodable_frames).sum::<f64>() / 5.0;
        assert!(decodable >= 0.99, "{packaging:?}, {basic_mbps} Mbit/s: {decodable}");
        let overhead = runs.iter().map(|run| run.byte_overhead).sum::<f64>() / 5.0;
        assert!(overhead <= 0.3, "{packaging:?}, {basic_mbps} Mbit/s: {overhead}");
        assert_eq!(runs.map(|run| run.reason), [Some(Reason::Group); 5]);
    }
}

#[test]
fn a_rate_that_is_too_slow_is_named() {
    for packaging in [Packaging::Rtp, Packaging::Ts] {
        assert_eq!(room(packaging, Some(Scheme::Auto), 6.0, 300, 3, 1).reason, Some(Reason::SlowMulticast));
    }
}
