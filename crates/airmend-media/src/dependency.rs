//! Which frames a decoder needs for which, told safely enough to drop frames by.
//!
//! [`Importance`] is a best guess, which is right for sharing out repair. Here a doubt always counts as a dependency.

use crate::codec::Prediction;
use crate::frame::{Importance, Picture};

/// What a frame is predicted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Needs {
    /// Nothing, and decoding can start here.
    Nothing,
    /// The reference frames since the latest such frame.
    OwnGop,
    /// Those of the group before too. It is a leading picture of an open GOP, and only others like it may need it.
    PreviousGop,
}

/// A frame's place among the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dependency {
    /// What it needs.
    pub needs: Needs,
    /// Whether later frames may need it.
    pub is_needed: bool,
    /// Only frames of this temporal layer or a higher one can.
    pub temporal_layer: u8,
    /// Whether it stands in for a key frame, but is right only after a short gap or some frames later: a CRA picture, or the
    /// start of an intra refresh.
    pub is_weak_entry: bool,
}

/// What earlier frames say about the next one.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct GopState {
    /// Nothing but leading pictures has followed the key frame of an open GOP.
    allows_leading: bool,
    /// The encoder has let a frame's entropy coder or motion vectors depend on the frame before.
    carries_state: bool,
}

impl GopState {
    pub fn dependency(self, picture: Picture, prediction: Prediction, starts_refresh: bool) -> Dependency {
        // An I frame at a recovery point of H.264 will not do. The frame counts there are too short to show a gap, so a
        // decoder goes on with stale references.
        let needs = if picture.importance == Importance::Key {
            Needs::Nothing
        } else if self.allows_leading && prediction.is_reordered {
            Needs::PreviousGop
        } else {
            Needs::OwnGop
        };
        let carries_state = self.carries_state || prediction.carries_state;
        let is_needed = picture.importance != Importance::Disposable || carries_state;
        Dependency {
            needs,
            is_needed,
            is_weak_entry: prediction.continues_order || starts_refresh && needs != Needs::Nothing,
            temporal_layer: if carries_state { 0 } else { prediction.temporal_layer },
        }
    }

    /// Moves on past a frame that has ended.
    pub fn advance(&mut self, dependency: Dependency, prediction: Prediction) {
        self.carries_state |= prediction.carries_state;
        self.allows_leading = match dependency.needs {
            Needs::Nothing => !prediction.closes_gop,
            Needs::OwnGop => false,
            Needs::PreviousGop => true,
        };
    }
}
