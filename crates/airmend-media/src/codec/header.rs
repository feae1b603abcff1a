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

/// What a parser found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct HeaderInfo {
    /// In bits: random bytes would fit this well about once in two to this power.
    pub evidence: u8,
    pub picture: Option<Picture>,
    pub has_parameters: bool,
    pub starts_refresh: bool,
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

    /// Both, from one payload.
    pub fn and(self, other: Self) -> Self {
        Self {
            evidence: self.evidence.saturating_add(other.evidence),
            picture: self.picture.map(|picture| picture.merge(other.picture)).or(other.picture),
            has_parameters: self.has_parameters || other.has_parameters,
            starts_refresh: self.starts_refresh || other.starts_refresh,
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
