//! How many packets it takes to get through bursts and fades.

use std::time::Duration;

use airmend_core::SenderConfig;
use airmend_sim::{FrameTrace, Link, LinkSettings, Loss, Packaging, Rig};

const SEEDS: u32 = 8;

/// The share of frames that are whole within a hard bound, and the packets that are added both ways.
fn outcome(loss: &Loss, budget: Duration) -> (f64, f64) {
    let runs = (1..=SEEDS.into()).map(|seed| {
        let mut link = LinkSettings::default();
        (link.loss, link.delay, link.seed) = (loss.clone(), Duration::from_millis(2), seed);
        let mut config = SenderConfig::default();
        (config.latency, config.max_wait) = (budget, Some(budget));
        let mut rig = Rig::new(Link::new(link).unwrap(), 1, seed);
        rig.start(&config).unwrap();
        let film = FrameTrace::camera(4e6, 20, seed);
        rig.play(film.packetize(Packaging::Rtp, 1200, 1));
        rig.run_for(budget);
        (
            rig.score(0, &film.frames, 30, budget + airmend_sim::GRACE).on_time_frames,
            rig.traffic.packet_overhead(),
        )
    });
    let (frames, packets) = runs.fold((0.0, 0.0), |sums, run| (sums.0 + run.0, sums.1 + run.1));
    (frames / f64::from(SEEDS), packets / f64::from(SEEDS))
}

#[test]
fn bursts_and_fades_take_few_packets_and_cost_no_frames() {
    let ms = Duration::from_millis;
    let (bursts, fades) =
        (Loss::Bursts { rate: 0.15, length: 4.0 }, Loss::Fades { rate: 0.1, length: ms(15) });
    for (loss, budget, most_packets) in [(&bursts, 100, 0.42), (&fades, 100, 0.33), (&bursts, 30, 1.0)] {
        let (frames, packets) = outcome(loss, ms(budget));
        assert!(
            frames > 0.999 && packets < most_packets,
            "{loss:?} within {budget} ms: {frames} for {packets}"
        );
    }
}
