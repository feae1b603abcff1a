//! `optimal-frame` and `gop` hold a group of pictures, and then choose which frames to keep.

use alloc::vec::Vec;

use airmend_media::FrameType;

use super::{Means, Ranker, Ration, Rationer};
use crate::model::{SHIH_TARGET, frame_success, repair_for_target};

/// How many numbers of kept frames `optimal-frame` tries, at most.
const TRIES: usize = 16;

/// The frames' indices, most important first, with the packets in each frame and all before it.
fn by_priority(frames: &[Ration], means: &Means<'_>) -> Vec<(usize, usize)> {
    let mut ranker = Ranker::default();
    let mut ranked: Vec<_> = frames
        .iter()
        .enumerate()
        .map(|(index, frame)| (ranker.next(frame.kind, means.video), index))
        .collect();
    ranked.sort_unstable();
    let sums = ranked.into_iter().scan(0, |sum, (_, index)| {
        *sum += frames[index].packets;
        Some((index, *sum))
    });
    sums.collect()
}

fn keep(frames: &mut [Ration], kept: &[(usize, usize)]) {
    frames.iter_mut().for_each(|frame| (frame.is_kept, frame.repair) = (false, None));
    kept.iter().for_each(|&(index, _)| frames[index].is_kept = true);
}

/// Codes the kept frames as one block, and keeps as many as fit with that block's repair.
#[derive(Debug)]
pub(in crate::policy) struct WholeGop;

impl Rationer for WholeGop {
    fn buffers_gop(&self) -> bool {
        true
    }

    fn ration(&mut self, frames: &mut [Ration], means: &Means<'_>) {
        let (ranked, needs) =
            (by_priority(frames, means), |packets| repair_for_target(packets, means.loss, SHIH_TARGET));
        let count = ranked
            .partition_point(|&(_, packets)| (packets + needs(packets)) as f64 <= means.gop_budget)
            .max(1);
        let Some(&(_, packets)) = ranked.get(count - 1) else { return };
        keep(frames, &ranked[..count]);
        let repair = needs(packets).min((means.gop_budget - packets as f64) as usize);
        frames
            .iter_mut()
            .rfind(|frame| frame.is_kept)
            .into_iter()
            .for_each(|last| last.repair = Some(repair));
    }
}

/// Chooses the frames, and each one's repair, for the most frames decoded.
#[derive(Debug)]
pub(in crate::policy) struct OptimalFrame;

impl OptimalFrame {
    /// Hands out repair one packet at a time, each to the frame where it gains most. Returns the frames expected.
    fn share_out(frames: &mut [Ration], mut spare: usize, loss: f64) -> f64 {
        // For each frame: the kept frames that need it, the most repair of use to it, and what one more packet gains.
        let (mut later, mut claims) = (0.0, alloc::vec![(0.0, 0, 0.0); frames.len()]);
        let gain = |frame: &Ration, h: usize| {
            libm::log(
                frame_success(frame.packets, h + 1, loss).max(1e-300)
                    / frame_success(frame.packets, h, loss).max(1e-300),
            )
        };
        for (frame, claim) in frames.iter_mut().zip(&mut claims).rev().filter(|(frame, _)| frame.is_kept) {
            later += 1.0;
            let weight = if frame.kind == FrameType::B { 1.0 } else { later };
            (frame.repair, *claim) = (
                Some(0),
                (weight, repair_for_target(frame.packets, loss, SHIH_TARGET), weight * gain(frame, 0)),
            );
        }
        if claims.iter().map(|claim| claim.1).sum::<usize>() <= spare {
            frames
                .iter_mut()
                .zip(&claims)
                .for_each(|(frame, claim)| frame.repair = frame.repair.map(|_| claim.1));
        }
        while spare > 0
            && let Some((frame, claim)) = (frames.iter_mut().zip(&mut claims))
                .filter(|(frame, claim)| frame.repair.is_some_and(|h| h < claim.1))
                .max_by(|a, b| a.1.2.total_cmp(&b.1.2))
        {
            let h = frame.repair.unwrap_or(0) + 1;
            (frame.repair, claim.2, spare) = (Some(h), claim.0 * gain(frame, h), spare - 1);
        }
        let chances = frames
            .iter()
            .filter_map(|frame| Some((frame.kind, frame_success(frame.packets, frame.repair?, loss))));
        let (_, expected) = chances.fold((1.0, 0.0), |(chain, sum), (kind, chance)| {
            (if kind == FrameType::B { chain } else { chain * chance }, sum + chain * chance)
        });
        expected
    }
}

impl Rationer for OptimalFrame {
    fn buffers_gop(&self) -> bool {
        true
    }

    fn ration(&mut self, frames: &mut [Ration], means: &Means<'_>) {
        let ranked = by_priority(frames, means);
        let most = ranked
            .partition_point(|&(_, packets)| packets as f64 <= means.gop_budget)
            .max(1)
            .min(ranked.len());
        let (mut best, mut trial) = (f64::MIN, frames.to_vec());
        for count in (1..=most).rev().step_by(most.div_ceil(TRIES).max(1)) {
            // So few frames could not do better even if none were lost.
            if count as f64 <= best {
                break;
            }
            keep(&mut trial, &ranked[..count]);
            let expected = Self::share_out(
                &mut trial,
                (means.gop_budget - ranked[count - 1].1 as f64) as usize,
                means.loss,
            );
            if expected > best {
                best = expected;
                frames.copy_from_slice(&trial);
            }
        }
    }
}
