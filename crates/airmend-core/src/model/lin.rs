//! The quality model of Lin, Shieh and Hwang, "An Access Point-Based FEC Mechanism for Video Transmission
//! Over Wireless LANs".

use airmend_media::{FrameType, Structure};
use libm::pow;

use super::math::{binomial, least};

/// The paper's number of media packets in a block.
pub const LIN_BLOCK: usize = 8;

/// The share of decodable frames to aim for. The paper does not state it; this value gives its Table IV.
pub const LIN_TARGET: f64 = 0.999;

/// The share of media packets that stay lost when each block of `k` gets `h` repair packets (eq. 6 and 9).
pub fn residual_loss(k: usize, h: usize, loss: f64) -> f64 {
    // Eq. 9 with its two sums merged: a failed block loses the same share of its media as of all its packets.
    let n = k + h;
    let lost_in_failed_blocks =
        binomial(n, loss).enumerate().skip(h + 1).map(|(lost, chance)| lost as f64 * chance);
    if loss > 0.0 { lost_in_failed_blocks.sum::<f64>() / n as f64 } else { 0.0 }
}

/// The least `h`, up to `most`, with which blocks of `k` keep a share `target` of the frames decodable.
pub fn least_repair(video: &VideoShape, k: usize, most: usize, loss: f64, target: f64) -> usize {
    least(most, |h| video.decodable_frames(residual_loss(k, h, loss)) >= target)
}

/// A stream's group of pictures, and the mean packets in each type of frame.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct VideoShape {
    /// Frames from one I frame to the next: the paper's N.
    pub gop: u32,
    /// Frames from one I or P frame to the next: the paper's M. It is 1 without B frames.
    pub spacing: u32,
    /// Packets in an I, a P and a B frame.
    pub packets: [f64; 3],
}

impl VideoShape {
    /// The paper's clip, "Highway" (Table III).
    pub const HIGHWAY: Self = Self { gop: 9, spacing: 3, packets: [3.71, 1.15, 1.01] };

    /// A stream of this structure. Both distances count as at least 1.
    pub fn new(gop: u32, spacing: u32, packets: [f64; 3]) -> Self {
        let gop = gop.max(1);
        Self { gop, spacing: spacing.clamp(1, gop), packets }
    }

    /// The shape of a stream as it has shown itself so far.
    ///
    /// Intra refresh repairs the picture with the next whole sweep, after one and a half periods on average. That
    /// is the damage in a GOP of three periods. Until a second I frame comes, the GOP is the stream's age,
    /// from 30 to 300 frames.
    pub fn learnt(structure: &Structure) -> Self {
        let [i, p, b] =
            [FrameType::I, FrameType::P, FrameType::B].map(|kind| structure.packets(kind).map(f64::from));
        let p = p.or(b).or(i).unwrap_or(1.0);
        let (gop, i) = match (structure.refresh_period(), structure.gop()) {
            (Some(period), gop) => (period.saturating_mul(3).min(gop.unwrap_or(u32::MAX)), p),
            (None, gop) => (gop.unwrap_or(structure.frames().clamp(30, 300)), i.unwrap_or(p)),
        };
        Self::new(gop, structure.spacing(), [i, p, b.unwrap_or(p)])
    }

    /// The expected share of frames that can be decoded if packets stay lost at this rate (eq. 10 to 16).
    pub fn decodable_frames(&self, residual_loss: f64) -> f64 {
        self.decodable_share(self.packets.map(|packets| pow(1.0 - residual_loss, packets)))
    }

    /// The same, from the chances that an I, a P and a B frame arrive whole.
    pub(super) fn decodable_share(&self, [i, p, b]: [f64; 3]) -> f64 {
        let p_frames = f64::from(self.gop.div_ceil(self.spacing) - 1);
        // Σ p^j for j from 1 to N_P: each P frame needs all those before it (eq. 14).
        let chain = if 1.0 - p < 1e-12 { p_frames } else { p * (1.0 - pow(p, p_frames)) / (1.0 - p) };
        // The last group of B frames also needs the next I frame (eq. 15). Eq. 16 misprints this sum.
        let b_groups = i * b * (chain + i * pow(p, p_frames));
        let spacing = f64::from(self.spacing);
        (i + i * chain + b_groups * (spacing - 1.0)) / ((p_frames + 1.0) * spacing)
    }
}
