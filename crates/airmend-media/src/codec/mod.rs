//! Peeks at codec headers, one file for each codec.
//!
//! Every reader both classifies and checks. It refuses a payload that its format cannot produce, and says
//! how unlikely chance would be to produce one that it accepts. Detection adds up that evidence.

mod av1;
mod h264;
mod h265;
mod h266;
mod mpeg;
mod nal;
mod vp8;
mod vp9;

use core::fmt;

use crate::frame::Picture;

/// A video codec whose frame headers can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Codec {
    H264,
    H265,
    H266,
    /// MPEG-4 part 2.
    Mpeg4,
    Vp8,
    Vp9,
    Av1,
    /// MPEG-2 or MPEG-1 video.
    Mpeg2,
}

impl Codec {
    /// Every codec.
    pub const ALL: &[Self] =
        &[Self::H264, Self::H265, Self::H266, Self::Mpeg4, Self::Vp8, Self::Vp9, Self::Av1, Self::Mpeg2];

    /// Its name on the command line and in JSON.
    pub fn name(self) -> &'static str {
        ["h264", "h265", "h266", "mpeg4", "vp8", "vp9", "av1", "mpeg2"][self as usize]
    }

    /// Reads one RTP payload, which is not empty.
    #[inline]
    pub(crate) fn read_payload(self, payload: &[u8], place: Place, memory: &mut Memory) -> Option<Reading> {
        match self {
            Self::H264 => h264::read_payload(payload, place),
            Self::H265 => h265::read_payload(payload, place, memory),
            Self::H266 => h266::read_payload(payload, place),
            Self::Mpeg4 => mpeg::read_mpeg4_payload(payload, place),
            Self::Vp8 => vp8::read_payload(payload, place),
            Self::Vp9 => vp9::read_payload(payload, place),
            Self::Av1 => av1::read_payload(payload, place),
            Self::Mpeg2 => mpeg::read_mpeg2_payload(payload, place),
        }
    }

    /// The frames that a payload starts without a timestamp of their own. GStreamer packs MPEG frames so.
    pub(crate) fn further_frames(
        self,
        payload: &[u8],
        place: Place,
    ) -> Option<impl Iterator<Item = (usize, Reading)>> {
        let pictures = match self {
            Self::Mpeg4 if place.is_last && !place.has_picture => {
                mpeg::pictures(payload, mpeg::read_mpeg4_unit)
            }
            Self::Mpeg2 => mpeg::pictures(payload.get(4..)?, mpeg::read_mpeg2_unit),
            _ => return None,
        };
        Some(pictures.skip((!place.has_picture).into()))
    }

    /// Reads the bytes that follow a start code in an elementary stream.
    pub(crate) fn read_unit(self, unit: &[u8], place: Place, memory: &mut Memory) -> Option<Reading> {
        match (self, unit) {
            (Self::H264, [header, body @ ..]) => h264::read_nal(*header, body),
            (Self::H265, [first, second, body @ ..]) => h265::read_nal([*first, *second], body, memory),
            (Self::H266, [first, second, body @ ..]) => h266::read_nal([*first, *second], body, place),
            (Self::Mpeg4, _) => mpeg::read_mpeg4_unit(unit),
            (Self::Mpeg2, _) => mpeg::read_mpeg2_unit(unit),
            _ => None,
        }
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.name())
    }
}

/// Where a payload stands in its frame.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Place {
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

/// What parameter sets have said that later headers depend on.
#[derive(Clone, Debug, Default)]
pub(crate) struct Memory {
    h265: h265::Memory,
}

/// What a reader found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reading {
    /// In bits: random bytes would fit this well about once in two to this power.
    pub evidence: u8,
    pub picture: Option<Picture>,
    pub has_parameters: bool,
    pub starts_refresh: bool,
    /// Whether its last unit goes on in the next payload.
    pub is_unfinished: bool,
}

impl Reading {
    fn fits(evidence: u8) -> Self {
        Self { evidence, ..Self::default() }
    }

    fn parameters(evidence: u8) -> Self {
        Self { evidence, has_parameters: true, ..Self::default() }
    }

    fn picture(evidence: u8, picture: Picture) -> Self {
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

/// Refuses the payload unless a condition holds.
fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

/// Refuses the payload if a flag contradicts what is known.
fn agrees(flag: bool, known: Option<bool>) -> Option<()> {
    require(known.is_none_or(|known| known == flag))
}
