//! `optimal-frame` and `gop` hold a group of pictures, and then choose which frames to keep.

use alloc::vec::Vec;

use airmend_media::FrameType;

use super::dropper::{FrameBudget, FrameDropper, FramePlan, Ranker};
use crate::model::{SHIH_TARGET, frame_success, repair_for_target};

/// How many numbers of kept frames `optimal-frame` tries, at most.
const TRIES: usize = 16;

/// A frame's place in the order of priority.
#[derive(Clone, Copy)]
struct Ranked {
    index: usize,
    /// The packets in this frame and in all that come before it in that order.
    packets_so_far: usize,
}

/// The frames, most important first.
fn by_priority(frames: &[FramePlan], budget: &FrameBudget<'_>) -> Vec<Ranked> {
    let mut ranker = Ranker::default();
    let mut distances = Vec::new();
    for (index, frame) in frames.iter().enumerate() {
        distances.push((ranker.next(frame.kind, budget.video), index));
    }
    distances.sort_unstable();

    let mut ranked = Vec::new();
    let mut packets_so_far = 0;
    for (_, index) in distances {
        packets_so_far += frames[index].packets;
        ranked.push(Ranked { index, packets_so_far });
    }
    ranked
}

fn keep_only(frames: &mut [FramePlan], kept: &[Ranked]) {
    for frame in frames.iter_mut() {
        frame.is_kept = false;
        frame.repair = None;
    }
    for rank in kept {
        frames[rank.index].is_kept = true;
    }
}

/// Codes the kept frames as one block, and keeps as many as fit with that block's repair.
#[derive(Debug)]
pub(in crate::policy) struct WholeGop;

impl FrameDropper for WholeGop {
    fn buffers_gop(&self) -> bool {
        true
    }

    fn plan(&mut self, frames: &mut [FramePlan], budget: &FrameBudget<'_>) {
        let ranked = by_priority(frames, budget);
        let needs = |packets| repair_for_target(packets, budget.loss, SHIH_TARGET);
        let fits =
            |rank: &Ranked| (rank.packets_so_far + needs(rank.packets_so_far)) as f64 <= budget.gop_packets;
        let count = ranked.partition_point(fits).max(1);
        let Some(&Ranked { packets_so_far: packets, .. }) = ranked.get(count - 1) else { return };
        keep_only(frames, &ranked[..count]);
        if let Some(last) = frames.iter_mut().rfind(|frame| frame.is_kept) {
            last.repair = Some(needs(packets).min((budget.gop_packets - packets as f64) as usize));
        }
    }
}

/// Chooses the frames, and each one's repair, for the most frames decoded.
#[derive(Debug)]
pub(in crate::policy) struct OptimalFrame;

/// What repair is worth to one frame.
#[derive(Clone, Copy, Default)]
struct Demand {
    /// The kept frames that need this one.
    weight: f64,
    /// The most repair that is of use to it.
    most: usize,
    /// What one more repair packet gains.
    gain: f64,
}

/// By how much, as a logarithm, one packet more than `repair` raises a frame's chance.
fn marginal_gain(frame: &FramePlan, repair: usize, loss: f64) -> f64 {
    let chance = |repair| frame_success(frame.packets, repair, loss).max(1e-300);
    libm::log(chance(repair + 1) / chance(repair))
}

/// Hands out `spare` repair packets one at a time, each to the kept frame where it gains most.
fn share_out(frames: &mut [FramePlan], spare: usize, loss: f64) {
    let mut demands = alloc::vec![Demand::default(); frames.len()];
    let mut frames_from_here = 0.0;
    for (frame, demand) in frames.iter_mut().zip(&mut demands).rev().filter(|(frame, _)| frame.is_kept) {
        frames_from_here += 1.0;
        let weight = if frame.kind == FrameType::B { 1.0 } else { frames_from_here };
        let most = repair_for_target(frame.packets, loss, SHIH_TARGET);
        *demand = Demand { weight, most, gain: weight * marginal_gain(frame, 0, loss) };
        frame.repair = Some(0);
    }
    if demands.iter().map(|demand| demand.most).sum::<usize>() <= spare {
        for (frame, demand) in frames.iter_mut().zip(&demands) {
            frame.repair = frame.repair.map(|_| demand.most);
        }
        return;
    }
    for _ in 0..spare {
        let pairs = frames.iter_mut().zip(&mut demands);
        let wanting = pairs.filter(|(frame, demand)| frame.repair.is_some_and(|repair| repair < demand.most));
        let Some((frame, demand)) = wanting.max_by(|(_, a), (_, b)| a.gain.total_cmp(&b.gain)) else { break };
        let repair = frame.repair.unwrap_or(0) + 1;
        frame.repair = Some(repair);
        demand.gain = demand.weight * marginal_gain(frame, repair, loss);
    }
}

/// How many of the kept frames are expected to decode.
fn expected_frames(frames: &[FramePlan], loss: f64) -> f64 {
    let mut references_arrive = 1.0;
    let mut expected = 0.0;
    for frame in frames {
        let Some(repair) = frame.repair else { continue };
        let chance = references_arrive * frame_success(frame.packets, repair, loss);
        expected += chance;
        if frame.kind != FrameType::B {
            references_arrive = chance;
        }
    }
    expected
}

impl FrameDropper for OptimalFrame {
    fn buffers_gop(&self) -> bool {
        true
    }

    fn plan(&mut self, frames: &mut [FramePlan], budget: &FrameBudget<'_>) {
        let ranked = by_priority(frames, budget);
        let most = ranked
            .partition_point(|rank| rank.packets_so_far as f64 <= budget.gop_packets)
            .max(1)
            .min(ranked.len());
        let mut best = f64::MIN;
        let mut trial = frames.to_vec();
        for count in (1..=most).rev().step_by(most.div_ceil(TRIES).max(1)) {
            // So few frames could not do better even if none were lost.
            if count as f64 <= best {
                break;
            }
            keep_only(&mut trial, &ranked[..count]);
            let spare = budget.gop_packets - ranked[count - 1].packets_so_far as f64;
            share_out(&mut trial, spare as usize, budget.loss);
            let expected = expected_frames(&trial, budget.loss);
            if expected > best {
                best = expected;
                frames.copy_from_slice(&trial);
            }
        }
    }
}
