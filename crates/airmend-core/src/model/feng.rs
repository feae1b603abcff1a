//! The models of Feng et al., "Adaptive FEC algorithm based on prediction of video quality and bandwidth
//! utilization ratio".

use alloc::vec::Vec;

use airmend_gf::MAX_WINDOW;

use super::lin::VideoShape;
use super::math::frame_success;

/// From this loss on, the picture is beyond saving and no repair is sent (section 3.1.3).
const HOPELESS_LOSS: f64 = 0.5;

/// `pfr` chooses among the plans within this share of the best frame rate. The paper does not give it.
const NEAR_BEST: f64 = 0.99;

/// Below this loss no repair is sent.
const NEGLIGIBLE_LOSS: f64 = 1e-4;

/// The search leaves out amounts of repair with which a frame is less likely to arrive than the first of these,
/// and those beyond the second. That keeps it small for large frames.
const HOPELESS_CHANCE: f64 = 0.01;
const CERTAIN_CHANCE: f64 = 1.0 - 1e-7;

/// The sizes of packets (Table 1).
const MEDIA_BYTES: f64 = 1024.0;
const REPAIR_BYTES: f64 = 1052.0;

/// The choices of repair for one type of frame.
struct Choices {
    /// The media packets in the frame.
    k: usize,
    /// The chance that the frame arrives, for each number of repair packets.
    success: Vec<f64>,
}

impl Choices {
    fn new(k: usize, loss: f64) -> Self {
        let mut success: Vec<_> = (0..=k).map(|h| frame_success(k, h, loss)).collect();
        if let Some(certain) = success.iter().position(|&chance| chance > CERTAIN_CHANCE) {
            // Three choices stay, so that an I frame can get more than a P frame, and that more than a B frame.
            success.truncate((certain + 1).max(3));
        }
        Self { k, success }
    }

    fn most(&self) -> usize {
        self.success.len() - 1
    }

    fn worthwhile(&self) -> impl Iterator<Item = usize> {
        (0..=self.most()).filter(|&h| self.success[h] > HOPELESS_CHANCE || h == self.most())
    }

    /// Whether `h` is more than a less important frame gets, or else all that this frame can take.
    fn outranks(&self, h: usize, lesser: usize) -> bool {
        h > lesser || h == self.most()
    }

    fn utilisation(&self, h: usize) -> f64 {
        self.k as f64 / (self.k + h) as f64 * self.success[h]
    }
}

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
        let successes = [0, 1, 2].map(|kind| frame_success(sizes[kind], repair[kind], loss));
        bytes_per_second * self.frames_per_byte(repair, successes)
    }

    /// The repair packets for an I, a P and a B frame.
    pub fn feng_repair(&self, goal: FengGoal, loss: f64) -> [usize; 3] {
        if !(NEGLIGIBLE_LOSS..HOPELESS_LOSS).contains(&loss) {
            return [0; 3];
        }
        let choices = self.frame_packets().map(|k| Choices::new(k, loss));
        if goal == FengGoal::Utilisation {
            return choices.map(|frame| best(0..=frame.most(), |h| frame.utilisation(h)).unwrap_or(0));
        }

        let rate = |plan: [usize; 3]| {
            self.frames_per_byte(plan, [0, 1, 2].map(|kind| choices[kind].success[plan[kind]]))
        };
        let fastest = best(self.plans(&choices), rate).unwrap_or_default();
        if goal == FengGoal::FrameRate {
            return fastest;
        }
        let enough = NEAR_BEST * rate(fastest);
        let nearly_fastest = self.plans(&choices).filter(|&plan| rate(plan) >= enough);
        let utilisation = |plan: [usize; 3]| (0..3).map(|kind| choices[kind].utilisation(plan[kind])).sum();
        best(nearly_fastest, utilisation).unwrap_or(fastest)
    }

    /// Every plan that gives more to I than to P than to B, wherever the frames' sizes leave room for that.
    fn plans(&self, [i_frame, p_frame, b_frame]: &[Choices; 3]) -> impl Iterator<Item = [usize; 3]> {
        let has_b_frames = self.spacing > 1;
        let b_choices = if has_b_frames { usize::MAX } else { 1 };
        i_frame
            .worthwhile()
            .flat_map(|i| p_frame.worthwhile().map(move |p| (i, p)))
            .filter(|&(i, p)| i_frame.outranks(i, p))
            .flat_map(move |(i, p)| b_frame.worthwhile().take(b_choices).map(move |b| [i, p, b]))
            .filter(move |&[_, p, b]| !has_b_frames || p_frame.outranks(p, b))
    }

    fn frames_per_byte(&self, repair: [usize; 3], successes: [f64; 3]) -> f64 {
        let sizes = self.frame_packets();
        let anchors = f64::from(self.gop.div_ceil(self.spacing));
        let counts = [1.0, anchors - 1.0, anchors * f64::from(self.spacing - 1)];
        let frame_bytes = |kind: usize| sizes[kind] as f64 * MEDIA_BYTES + repair[kind] as f64 * REPAIR_BYTES;
        let gop_bytes: f64 = (0..3).map(|kind| counts[kind] * frame_bytes(kind)).sum();
        self.decodable_share(successes) * anchors * f64::from(self.spacing) / gop_bytes
    }
}

/// The first of the options with the greatest value.
fn best<T: Copy>(options: impl Iterator<Item = T>, value: impl Fn(T) -> f64) -> Option<T> {
    options
        .map(|option| (option, value(option)))
        .reduce(|best, next| if next.1 > best.1 { next } else { best })
        .map(|(option, _)| option)
}
