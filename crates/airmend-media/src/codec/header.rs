//! What a parser is told about a payload, and what it finds in the headers.

use crate::frame::Picture;

/// Where a payload stands in its frame.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Position {
    /// Whether it is the frame's first. After a loss that is not known.
    pub is_first: Option<bool>,
    /// Whether it carries the marker.
    pub is_last: bool,
    /// Whether the previous payload left a unit unfinished. After a loss that is not known.
    pub continues: Option<bool>,
    /// Whether the frame's type has been found already.
    pub has_picture: bool,
    /// Whether the frame is shown before one that was sent earlier.
    pub is_reordered: bool,
}

/// What headers say about prediction across frames, beyond a picture's type.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Prediction {
    /// No later picture needs one from before this key frame, not even one that is shown before it.
    pub closes_gop: bool,
    /// This key frame's place in the order of output is counted from earlier frames, as a CRA picture's is.
    pub continues_order: bool,
    /// The picture is shown before one that was sent earlier.
    pub is_reordered: bool,
    /// Decoding it leaves state that the next frame may use, even if it is no reference.
    pub carries_state: bool,
    /// Frames share packets or are cut across them, so that none can be taken out alone.
    pub is_interleaved: bool,
    /// The picture's temporal layer, from 0.
    pub temporal_layer: u8,
}

impl Prediction {
    pub fn and(self, other: Self) -> Self {
        Self {
            closes_gop: self.closes_gop | other.closes_gop,
            continues_order: self.continues_order | other.continues_order,
            is_reordered: self.is_reordered | other.is_reordered,
            carries_state: self.carries_state | other.carries_state,
            is_interleaved: self.is_interleaved | other.is_interleaved,
            temporal_layer: self.temporal_layer.max(other.temporal_layer),
        }
    }
}

/// What a parser found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct HeaderInfo {
    /// In bits: random bytes would fit this well about once in two to this power.
    pub evidence: u8,
    pub picture: Option<Picture>,
    pub has_parameters: bool,
    pub starts_refresh: bool,
    pub prediction: Prediction,
    /// Whether its last unit goes on in the next payload.
    pub is_unfinished: bool,
}

impl HeaderInfo {
    pub fn fits(evidence: u8) -> Self {
        Self { evidence, ..Self::default() }
    }

    pub fn parameters(evidence: u8) -> Self {
        Self { evidence, has_parameters: true, ..Self::default() }
    }

    pub fn picture(evidence: u8, picture: Picture) -> Self {
        Self { evidence, picture: Some(picture), ..Self::default() }
    }

    pub fn with(mut self, change: impl FnOnce(&mut Prediction)) -> Self {
        change(&mut self.prediction);
        self
    }

    pub fn in_layer(self, temporal_layer: u8) -> Self {
        self.with(|prediction| prediction.temporal_layer = temporal_layer)
    }

    /// Both, from one payload.
    pub fn and(self, other: Self) -> Self {
        Self {
            evidence: self.evidence.saturating_add(other.evidence),
            picture: self.picture.map(|picture| picture.merge(other.picture)).or(other.picture),
            has_parameters: self.has_parameters || other.has_parameters,
            starts_refresh: self.starts_refresh || other.starts_refresh,
            prediction: self.prediction.and(other.prediction),
            is_unfinished: other.is_unfinished,
        }
    }
}

/// Rejects the payload unless a condition holds.
pub(super) fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// Rejects the payload if a flag contradicts what is known.
pub(super) fn agrees(flag: bool, known: Option<bool>) -> Option<()> {
    require(known.is_none_or(|known| known == flag))
}
