//! MPEG-4 part 2 in RTP (RFC 6416 and RFC 3640), and MPEG-1 and MPEG-2 video (RFC 2250).

use alloc::vec::Vec;

use super::Codec;
use super::header::{HeaderInfo, Position, require};
use super::scope::Remainder;
use super::scope::Scope;
use crate::frame::FrameType::{self, B, I, P};
use crate::frame::Picture;

const START_CODE: [u8; 3] = [0, 0, 1];

/// The bytes after a start code, in MPEG-4 part 2 (table 6-3) and in MPEG-2 (table 6-1).
const MPEG4_VOP: u8 = 0xb6;
const MPEG4_SEQUENCE: u8 = 0xb0;
const MPEG4_GROUP: u8 = 0xb3;
const MPEG2_GROUP: u8 = 0xb8;
const MPEG2_LAST_SLICE: u8 = 0xaf;
const MPEG2_PICTURE: u8 = 0x00;
const MPEG2_SEQUENCE: u8 = 0xb3;

/// The headers before a frame's own are short. Looking no further bounds the work.
const SEARCH: usize = 256;

fn picture(kind: FrameType) -> HeaderInfo {
    HeaderInfo::picture(8, Picture { kind, importance: kind.usual_importance() })
        .with(|prediction| prediction.is_reordered = kind == B)
}

/// A payload without headers is fine, unless it is known to be its frame's first.
fn continuation(position: Position) -> Option<HeaderInfo> {
    (position.is_first != Some(true)).then(HeaderInfo::default)
}

/// Reads the units in a stretch that starts with a start code, up to the first picture.
fn read_units(stream: &[u8], read: fn(&[u8]) -> Option<HeaderInfo>) -> Option<HeaderInfo> {
    require(stream.starts_with(&START_CODE))?;
    let starts = stream.windows(3).take(SEARCH).enumerate().filter(|(_, bytes)| *bytes == START_CODE);
    let mut all = HeaderInfo::fits(24);
    for (at, _) in starts {
        all = all.and(read(&stream[at + 3..])?);
        if all.picture.is_some() {
            break;
        }
    }
    Some(all)
}

/// The pictures that start in one payload, each with the bytes from it to the end.
pub(super) fn pictures(
    payload: &[u8],
    read: fn(&[u8]) -> Option<HeaderInfo>,
) -> impl Iterator<Item = (usize, HeaderInfo)> {
    let units = memchr::memchr_iter(1, payload).filter(|&at| payload[..=at].ends_with(&START_CODE));
    units.filter_map(move |at| {
        Some((payload.len() + 2 - at, read(&payload[at + 1..]).filter(|unit| unit.picture.is_some())?))
    })
}

pub(super) fn read_mpeg4_payload(payload: &[u8], position: Position) -> Option<HeaderInfo> {
    if position.has_picture {
        return Some(HeaderInfo::default());
    }
    // RFC 3640 puts a section of headers in front, after its length in bits.
    let after_headers =
        || payload.get(2 + usize::from(u16::from_be_bytes(*payload.first_chunk()?)).div_ceil(8)..);
    let found =
        read_units(payload, read_mpeg4_unit).or_else(|| read_units(after_headers()?, read_mpeg4_unit));
    found.or(continuation(position))
}

pub(super) fn read_mpeg4_unit(unit: &[u8]) -> Option<HeaderInfo> {
    match *unit {
        // A sprite frame is predicted as a P frame is.
        [MPEG4_VOP, coding, ..] => Some(picture([I, P, B, P][usize::from(coding >> 6)])),
        // 0x20 to 0x2f start a video object layer.
        [0x20..=0x2f | MPEG4_SEQUENCE, ..] => Some(HeaderInfo::parameters(8)),
        [0x00..=0x1f | 0xb1..=0xb3 | 0xb5, ..] => Some(HeaderInfo::default()),
        _ => None,
    }
}

pub(super) fn read_mpeg2_payload(payload: &[u8], position: Position) -> Option<HeaderInfo> {
    let (header, rest) = payload.split_first_chunk::<4>()?;
    require(header[0] >> 3 == 0)?;
    // Some senders leave the type in this header at zero, so it is taken from the stream. Evidence is not
    // claimed, as this format has a payload type of its own.
    let has_extension = header[0] & 4 != 0;
    let stream = rest.get(if has_extension { 4 } else { 0 }..)?;
    let found = if position.has_picture { None } else { read_units(stream, read_mpeg2_unit) };
    let info = found.or(continuation(position))?;
    Some(HeaderInfo { evidence: 0, ..info })
}

pub(super) fn read_mpeg2_unit(unit: &[u8]) -> Option<HeaderInfo> {
    match *unit {
        [MPEG2_PICTURE, _, coding, ..] => {
            [I, P, B].get(usize::from(coding >> 3 & 7).checked_sub(1)?).copied().map(picture)
        }
        [MPEG2_SEQUENCE, ..] => Some(HeaderInfo::parameters(8)),
        [0x01..=0xb8, ..] => Some(HeaderInfo::default()),
        _ => None,
    }
}

pub(super) fn mpeg2_scope(code: u8) -> Scope {
    match code {
        MPEG2_PICTURE..=MPEG2_LAST_SLICE | MPEG2_GROUP => Scope::RestOfFrame,
        _ => Scope::Stream,
    }
}

pub(super) fn mpeg4_scope(code: u8) -> Scope {
    match code {
        MPEG4_VOP | MPEG4_GROUP => Scope::RestOfFrame,
        _ => Scope::Stream,
    }
}

/// Leaves the sequence's headers, which come first in a payload if it has any.
pub(super) fn strip_payload(codec: Codec, payload: &[u8], out: &mut Vec<u8>) -> Option<Remainder> {
    let header_len = match codec {
        Codec::Mpeg2 if payload.first()? & 4 != 0 => 8,
        Codec::Mpeg2 => 4,
        // This leaves nothing of RFC 3640's payloads, whose session description has the sequence's headers.
        _ => 0,
    };
    let stream = payload.get(header_len..)?;
    let has_parameters = match codec {
        Codec::Mpeg2 => matches!(stream, [0, 0, 1, MPEG2_SEQUENCE, ..]),
        _ => matches!(stream, [0, 0, 1, 0x00..=0x2f | MPEG4_SEQUENCE, ..]),
    };
    if !has_parameters {
        return Some(Remainder::Nothing);
    }
    let starts_picture =
        |bytes: &[u8]| bytes.starts_with(&START_CODE) && codec.scope(&bytes[3..]) != Scope::Stream;
    let Some(len) = stream.windows(4).position(starts_picture) else { return Some(Remainder::All) };
    out.extend_from_slice(&payload[..header_len + len]);
    Some(Remainder::Rewritten)
}
