//! Times one run at the settings of Lin, Shieh and Hwang, and shows how that grows with its length.

use std::time::{Duration, Instant};

use airmend_core::{Scheme, SenderConfig};
use airmend_media::FrameType::{B, I, P};
use airmend_sim::{FrameTrace, Loss, Phy, Trial, TrialError};

fn main() -> Result<(), TrialError> {
    let mut config = SenderConfig::default();
    config.policy = Scheme::Ered;
    config.latency = Duration::from_secs(2);
    config.max_overhead = 100.0;

    let mut trial = Trial::default();
    trial.playout = config.latency;
    trial.agents = Some(config);
    trial.packet_size = 1014;
    trial.cell.phy = Phy::B;
    trial.cell.edca = false;
    trial.cell.link.attempts = 4;
    trial.cell.link.loss = Loss::Independent(0.6);
    trial.cell.background.rate = 2e6;

    for frames in [2000, 20_000, 200_000] {
        let trace = FrameTrace::patterned(
            &[I, B, B, P, B, B, P, B, B],
            [3.71, 1.15, 1.01],
            1014,
            Duration::from_secs(1) / 30,
            frames,
            1,
        );
        let video = trace.into();
        let mut best = Duration::MAX;
        for _ in 0..3 {
            let start = Instant::now();
            trial.run(&video)?;
            best = best.min(start.elapsed());
        }
        println!("{frames:>7} frames: {best:>8.1?}, {:.1?} a frame", best / frames as u32);
    }
    Ok(())
}
