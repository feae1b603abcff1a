//! The models of Feng et al., "Adaptive FEC algorithm based on prediction of video quality and bandwidth
//! utilization ratio".

use alloc::vec::Vec;

use airmend_gf::MAX_WINDOW;

use super::{VideoShape, frame_success};

/// From this loss on, the picture is beyond saving and no repair is sent (section 3.1.3).
const HOPELESS_LOSS: f64 = 0.5;

/// `pfr` chooses among the plans within this share of the best frame rate. The paper does not give it.
const NEAR_BEST: f64 = 0.99;

/// The bytes of a source and of a repair packet (Table 1).
const PACKET_BYTES: [f64; 2] = [1024.0, 1052.0];

/// What a plan for each frame's repair aims at.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FengGoal {
    /// The best utilisation for each type of frame by itself.
    Utilisation,
    /// The highest playable frame rate.
    FrameRate,
    /// The best utilisation among the plans with nearly the highest rate.
    Both,
}

/// The share of a frame's packets that do useful work (eq. 2).
pub fn utilisation(k: usize, h: usize, loss: f64) -> f64 {
    k as f64 / (k + h) as f64 * frame_success(k, h, loss)
}

impl VideoShape {
    /// The video of Feng et al. (Table 1).
    pub const FENG: Self = Self { gop: 30, spacing: 2, packets: [16.0, 4.0, 1.0] };

    /// Whole packets in an I, a P and a B frame, as far as one window holds them.
    pub fn frame_packets(&self) -> [usize; 3] {
        self.packets.map(|packets| (libm::round(packets) as usize).clamp(1, MAX_WINDOW))
    }

    /// The frames a second that play if `bytes_per_second` can be sent (eq. 6 and 11).
    pub fn playable_frame_rate(&self, repair: [usize; 3], loss: f64, bytes_per_second: f64) -> f64 {
        let sizes = self.frame_packets();
        bytes_per_second
            * self
                .frames_per_byte(repair, [0, 1, 2].map(|kind| frame_success(sizes[kind], repair[kind], loss)))
    }

    /// The repair packets for an I, a P and a B frame.
    pub fn feng_repair(&self, goal: FengGoal, loss: f64) -> [usize; 3] {
        let sizes = self.frame_packets();
        if !(1e-4..HOPELESS_LOSS).contains(&loss) {
            return [0; 3];
        }
        // Past near certainty more repair only costs, which keeps the search small for large frames.
        let successes = sizes.map(|k| {
            let mut chances: Vec<_> = (0..=k).map(|h| frame_success(k, h, loss)).collect();
            chances.truncate(
                chances
                    .iter()
                    .position(|&chance| chance > 1.0 - 1e-7)
                    .map_or(k + 1, |sure| (sure + 1).max(3)),
            );
            chances
        });
        let used = |kind: usize, h: usize| sizes[kind] as f64 / (sizes[kind] + h) as f64 * successes[kind][h];
        if goal == FengGoal::Utilisation {
            return [0, 1, 2].map(|kind| best(0..successes[kind].len(), |h| used(kind, h)).unwrap_or(0));
        }

        // More for I than for P than for B, wherever the frames' sizes leave room for that.
        let options = |kind: usize| {
            (0..successes[kind].len()).filter({
                let successes = &successes[kind];
                move |&h| successes[h] > 0.01 || h + 1 == successes.len()
            })
        };
        let outranks = |kind: usize, h: usize, next: usize| h > next || h + 1 == successes[kind].len();
        let has_b_frames = self.spacing > 1;
        let plans = || {
            let pairs =
                options(0).flat_map(|i| options(1).map(move |p| (i, p))).filter(|&(i, p)| outranks(0, i, p));
            pairs
                .flat_map(|(i, p)| {
                    options(2).take(if has_b_frames { usize::MAX } else { 1 }).map(move |b| [i, p, b])
                })
                .filter(|&[_, p, b]| !has_b_frames || outranks(1, p, b))
        };
        let rate =
            |plan: [usize; 3]| self.frames_per_byte(plan, [0, 1, 2].map(|kind| successes[kind][plan[kind]]));
        let fastest = best(plans(), rate).unwrap_or_default();
        if goal == FengGoal::FrameRate {
            return fastest;
        }
        let enough = NEAR_BEST * rate(fastest);
        best(plans().filter(|&plan| rate(plan) >= enough), |plan| {
            (0..3).map(|kind| used(kind, plan[kind])).sum()
        })
        .unwrap_or(fastest)
    }

    fn frames_per_byte(&self, repair: [usize; 3], successes: [f64; 3]) -> f64 {
        let (sizes, anchors) = (self.frame_packets(), f64::from(self.gop.div_ceil(self.spacing)));
        let counts = [1.0, anchors - 1.0, anchors * f64::from(self.spacing - 1)];
        let bytes: f64 = (0..3)
            .map(|kind| {
                counts[kind] * (sizes[kind] as f64 * PACKET_BYTES[0] + repair[kind] as f64 * PACKET_BYTES[1])
            })
            .sum();
        self.decodable_share(successes) * anchors * f64::from(self.spacing) / bytes
    }
}

/// The first of the options with the greatest value.
fn best<T: Copy>(options: impl Iterator<Item = T>, value: impl Fn(T) -> f64) -> Option<T> {
    options
        .map(|option| (option, value(option)))
        .reduce(|best, next| if next.1 > best.1 { next } else { best })
        .map(|(option, _)| option)
}
