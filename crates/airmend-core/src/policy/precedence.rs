//! The order in which packets go without repair, as the link or the overhead cap runs short.
//!
//! Streams go by their priority. Within a stream, disposable frames go first, then upper temporal layers, then the other
//! reference frames, and key frames last.

use airmend_media::{Importance, Label};

use crate::config::Priority;

/// With less headroom than this, the link has no room for anything beside the media.
pub(super) const NO_ROOM: f64 = 0.05;

/// With less than this, only key frames are repaired: the link carries under 1.15 times the media.
const ROOM_FOR_REFERENCES: f64 = 0.25;

/// Of the overhead cap's bucket, a priority keeps this much from those below it. Sound needs little.
const KEPT_FOR_SOUND: f64 = 0.1;
const KEPT_FOR_OTHERS: f64 = 0.35;

/// What the loss of a packet costs its stream, from most to least.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rank {
    Key,
    BaseLayer,
    UpperLayer,
    Disposable,
}

impl Rank {
    pub fn of(label: Label) -> Self {
        match label.importance {
            Importance::Key => Self::Key,
            Importance::Reference if label.temporal_layer == 0 => Self::BaseLayer,
            Importance::Reference => Self::UpperLayer,
            Importance::Disposable => Self::Disposable,
        }
    }
}

/// A stream's place among the others.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Precedence {
    pub priority: Priority,
    pub is_sound: bool,
    /// The share of the overhead cap's bucket that it must leave to the streams above it.
    pub cap_floor: f64,
}

impl Precedence {
    /// Its place beside these streams of the same flow.
    pub fn among(self, others: &[Self]) -> Self {
        let kept_by = |level: &Priority| {
            let members = others.iter().filter(|other| other.priority == *level);
            members
                .map(|other| if other.is_sound { KEPT_FOR_SOUND } else { KEPT_FOR_OTHERS })
                .fold(0.0, f64::max)
        };
        Self {
            cap_floor: Priority::ALL.iter().filter(|&&level| level > self.priority).map(kept_by).sum(),
            ..self
        }
    }

    /// How much of its own part of the bucket is unspent, if this share of the whole is.
    pub fn reserve(&self, unspent: f64) -> f64 {
        (unspent - self.cap_floor) / (1.0 - self.cap_floor)
    }

    /// Whether a packet may have repair. `reserve` is the stream's own.
    pub fn admits(&self, rank: Rank, headroom: f64, reserve: f64) -> bool {
        let least_reserve = if self.is_sound { 0.0 } else { [0.0, 0.15, 0.3, 0.5][rank as usize] };
        headroom >= self.least_headroom(rank) && reserve >= least_reserve
    }

    pub fn least_headroom(&self, rank: Rank) -> f64 {
        let by_rank = match self.priority {
            // Its repair is too small to be felt even on a full link.
            Priority::High if self.is_sound => [0.0; 4],
            Priority::High => [NO_ROOM, NO_ROOM, NO_ROOM, ROOM_FOR_REFERENCES],
            Priority::Normal => [NO_ROOM, ROOM_FOR_REFERENCES, 0.5, 0.75],
            Priority::Low => [0.75, 0.9, 1.0, 1.0],
        };
        by_rank[rank as usize]
    }
}
