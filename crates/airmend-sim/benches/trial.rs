//! Times one run at the settings of Lin, Shieh and Hwang, and shows how that grows with its length.

use std::time::{Duration, Instant};

use airmend_core::{Config, Scheme};
use airmend_media::FrameType::{B, I, P};
use airmend_sim::{FrameTrace, Loss, Phy, Trial, TrialError};

fn main() -> Result<(), TrialError> {
    let (mut trial, mut config) = (Trial::default(), Config::default());
    (config.policy, config.latency, config.max_overhead) = (Scheme::Ered, Duration::from_secs(2), 100.0);
    (trial.playout, trial.agents, trial.packet_size) = (config.latency, Some(config), 1014);
    let cell = &mut trial.cell;
    (cell.phy, cell.edca, cell.link.attempts, cell.link.loss) = (Phy::B, false, 4, Loss::Independent(0.6));
    cell.background.rate = 2e6;
    for frames in [2000, 20_000, 200_000] {
        let trace = FrameTrace::patterned(
            &[I, B, B, P, B, B, P, B, B],
            [3.71, 1.15, 1.01],
            1014,
            Duration::from_secs(1) / 30,
            frames,
            1,
        );
        let (video, mut best) = (trace.into(), Duration::MAX);
        for _ in 0..3 {
            let start = Instant::now();
            trial.run(&video)?;
            best = best.min(start.elapsed());
        }
        println!("{frames:>7} frames: {best:>8.1?}, {:.1?} a frame", best / frames as u32);
    }
    Ok(())
}
