//! Peeks at codec headers, one file for each codec.
//!
//! Every parser both classifies and checks. It rejects a payload that its format cannot produce, and says
//! how unlikely chance would be to produce one that it accepts. Detection adds up that evidence.

mod av1;
mod h264;
mod h265;
mod h266;
mod header;
mod mpeg;
mod nal;
mod scope;
mod strip;
mod vp8;
mod vp9;

use core::fmt;

pub(crate) use self::h265::ParameterSets;
pub(crate) use self::header::{HeaderInfo, Position, Prediction};
pub use self::scope::Remainder;
pub(crate) use self::scope::Scope;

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
        match self {
            Self::H264 => "h264",
            Self::H265 => "h265",
            Self::H266 => "h266",
            Self::Mpeg4 => "mpeg4",
            Self::Vp8 => "vp8",
            Self::Vp9 => "vp9",
            Self::Av1 => "av1",
            Self::Mpeg2 => "mpeg2",
        }
    }

    /// Reads one RTP payload, which is not empty.
    #[inline]
    pub(crate) fn read_payload(
        self,
        payload: &[u8],
        position: Position,
        parameter_sets: &mut ParameterSets,
    ) -> Option<HeaderInfo> {
        match self {
            Self::H264 => h264::read_payload(payload, position),
            Self::H265 => h265::read_payload(payload, position, parameter_sets),
            Self::H266 => h266::read_payload(payload, position),
            Self::Mpeg4 => mpeg::read_mpeg4_payload(payload, position),
            Self::Vp8 => vp8::read_payload(payload, position),
            Self::Vp9 => vp9::read_payload(payload, position),
            Self::Av1 => av1::read_payload(payload, position),
            Self::Mpeg2 => mpeg::read_mpeg2_payload(payload, position),
        }
    }

    /// The frames that a payload starts without a timestamp of their own. GStreamer packs MPEG frames so.
    pub(crate) fn further_frames(
        self,
        payload: &[u8],
        position: Position,
    ) -> Option<impl Iterator<Item = (usize, HeaderInfo)>> {
        let pictures = match self {
            Self::Mpeg4 if position.is_last && !position.has_picture => {
                mpeg::pictures(payload, mpeg::read_mpeg4_unit)
            }
            Self::Mpeg2 => mpeg::pictures(payload.get(4..)?, mpeg::read_mpeg2_unit),
            _ => return None,
        };
        // The first picture is the open frame's own, unless that began in an earlier payload.
        Some(pictures.skip(if position.has_picture { 0 } else { 1 }))
    }

    /// Reads the bytes that follow a start code in an elementary stream.
    pub(crate) fn read_unit(
        self,
        unit: &[u8],
        position: Position,
        parameter_sets: &mut ParameterSets,
    ) -> Option<HeaderInfo> {
        match (self, unit) {
            (Self::H264, [header, body @ ..]) => h264::read_nal(*header, body),
            (Self::H265, [first, second, body @ ..]) => {
                h265::read_nal([*first, *second], body, parameter_sets)
            }
            (Self::H266, [first, second, body @ ..]) => h266::read_nal([*first, *second], body, position),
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
