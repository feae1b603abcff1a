//! `instant` decides on each frame as it ends (section 4.3, which holds where Algorithm 1 differs from it).

use airmend_media::FrameType;

use super::{Means, Ranker, Ration, Rationer};
use crate::model::{SHIH_TARGET, repair_for_target};

/// All amounts are in packets.
#[derive(Debug, Default)]
pub(in crate::policy) struct Instant {
    ranker: Ranker,
    /// `T_rem`, `T_avail`, and the frames left before they are renewed even without an I frame.
    remaining: f64,
    shared: f64,
    frames_left: u32,
    /// What earlier frames were due and did not use (eq. 15 and 16).
    carried: f64,
    /// A P frame was shed, so nothing can be decoded before the next I frame.
    is_broken: bool,
}

impl Instant {
    /// The packets that a frame may send, its own included, or nothing if it is shed.
    fn allow(&mut self, frame: &Ration, needed: f64, means: &Means<'_>) -> Option<f64> {
        let (own, distance) = (frame.packets as f64, self.ranker.next(frame.kind, means.video));
        if frame.kind == FrameType::I || self.frames_left == 0 {
            let allowed = needed.min(means.gop_budget).max(own);
            (self.remaining, self.shared) =
                (means.gop_budget.min(1e9), (means.gop_budget.min(1e9) - allowed).max(0.0));
            (self.carried, self.is_broken, self.frames_left) = (0.0, false, 2 * means.video.gop);
            return Some(allowed);
        }
        self.frames_left -= 1;
        // The weights fall in a line with the distance (eq. 11), and those after the I frame add up to (N − 1) / 2.
        let gop = f64::from(means.video.gop.max(2));
        self.carried += (gop - f64::from(distance)).max(1.0) / gop / ((gop - 1.0) / 2.0) * self.shared;
        let allowed = match frame.kind {
            _ if self.is_broken => None,
            FrameType::B => (needed <= self.carried.min(self.remaining)).then_some(needed),
            // A P frame borrows from all that remains.
            _ => (own <= self.remaining).then_some(needed.min(self.remaining)),
        };
        self.is_broken |= allowed.is_none() && frame.kind == FrameType::P;
        self.carried -= allowed.unwrap_or(0.0);
        allowed
    }
}

impl Rationer for Instant {
    fn buffers_gop(&self) -> bool {
        false
    }

    fn ration(&mut self, frames: &mut [Ration], means: &Means<'_>) {
        for frame in frames {
            let needed = frame.packets + repair_for_target(frame.packets, means.loss, SHIH_TARGET);
            let allowed = self.allow(frame, needed as f64, means);
            self.remaining -= allowed.unwrap_or(0.0);
            (frame.is_kept, frame.repair) =
                (allowed.is_some(), allowed.map(|allowed| allowed as usize - frame.packets));
        }
    }
}
