//! `instant` decides on each frame as it ends (section 4.3, which holds where Algorithm 1 differs from it).

use airmend_media::FrameType;

use super::dropper::{FrameBudget, FrameDropper, FramePlan, Ranker};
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
    fn allow(&mut self, frame: &FramePlan, needed: f64, budget: &FrameBudget<'_>) -> Option<f64> {
        let own = frame.packets as f64;
        let distance = self.ranker.next(frame.kind, budget.video);
        if frame.kind == FrameType::I || self.frames_left == 0 {
            let allowed = needed.min(budget.gop_packets).max(own);
            // The budget may be infinite, which the sums below could not work with.
            self.remaining = budget.gop_packets.min(1e9);
            self.shared = (self.remaining - allowed).max(0.0);
            self.carried = 0.0;
            self.is_broken = false;
            self.frames_left = 2 * budget.video.gop;
            return Some(allowed);
        }
        self.frames_left -= 1;
        // The weights fall in a line with the distance (eq. 11), and those after the I frame add up to (N − 1) / 2.
        let gop = f64::from(budget.video.gop.max(2));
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

impl FrameDropper for Instant {
    fn buffers_gop(&self) -> bool {
        false
    }

    fn plan(&mut self, frames: &mut [FramePlan], budget: &FrameBudget<'_>) {
        for frame in frames {
            let needed = frame.packets + repair_for_target(frame.packets, budget.loss, SHIH_TARGET);
            let allowed = self.allow(frame, needed as f64, budget);
            self.remaining -= allowed.unwrap_or(0.0);
            frame.is_kept = allowed.is_some();
            frame.repair = allowed.map(|allowed| allowed as usize - frame.packets);
        }
    }
}
