//! H.264 (section 7.3) and its RTP format (RFC 6184). The layers of SVC and MVC take their base layer's type.

use super::header::{HeaderInfo, Position, require};
use super::nal;
use super::scope::Scope;
use crate::bits::Bits;
use crate::frame::FrameType::{B, I, P};
use crate::frame::Picture;

/// The values of `profile_idc` (annexes A, G, H and I).
const PROFILES: [u8; 16] = [44, 66, 77, 83, 86, 88, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244];

/// NAL unit types (table 7-1).
const SLICE: u8 = 1;
const IDR_SLICE: u8 = 5;
const SEI: u8 = 6;
const SPS: u8 = 7;
const PPS: u8 = 8;
const ACCESS_UNIT_DELIMITER: u8 = 9;
const PREFIX: u8 = 14;

/// Packet types (RFC 6184, section 5.2).
pub(super) const STAP_A: u8 = 24;
const STAP_B: u8 = 25;
const MTAP16: u8 = 26;
const MTAP24: u8 = 27;
pub(super) const FU_A: u8 = 28;
const FU_B: u8 = 29;

#[inline]
pub(super) fn read_payload(payload: &[u8], position: Position) -> Option<HeaderInfo> {
    let (&header, body) = payload.split_first()?;
    require(header & 0x80 == 0)?;
    let read_unit = |unit: &[u8]| read_nal(*unit.first()?, &unit[1..]);
    match header & 0x1f {
        STAP_A => nal::whole(position, || nal::aggregate(body, 0, read_unit)),
        // The interleaved forms add a decoding order number, and MTAPs also offsets for each unit.
        kind @ (STAP_B | MTAP16 | MTAP24) => {
            let offsets_len = match kind {
                MTAP16 => 3,
                MTAP24 => 4,
                _ => 0,
            };
            nal::whole(position, || nal::aggregate(body.get(2..)?, offsets_len, read_unit))
                .map(|info| info.with(|prediction| prediction.is_interleaved = true))
        }
        kind @ (FU_A | FU_B) => {
            let (&flags, rest) = body.split_first()?;
            require((1..STAP_A).contains(&(flags & 0x3f)))?;
            let order_number_len = if kind == FU_B { 2 } else { 0 };
            nal::fragment(flags, position, 7, || {
                read_nal(header & 0xe0 | flags & 0x1f, rest.get(order_number_len..)?)
                    .map(|info| info.with(|prediction| prediction.is_interleaved = kind == FU_B))
            })
        }
        _ => nal::whole(position, || read_nal(header, body)),
    }
}

pub(super) fn read_nal(header: u8, body: &[u8]) -> Option<HeaderInfo> {
    require(header & 0x80 == 0)?;
    let is_reference = header & 0x60 != 0;
    match header & 0x1f {
        kind @ (SLICE | IDR_SLICE) => {
            let mut bits = Bits::new(body);
            let first_macroblock = bits.golomb()?;
            let slice_type = bits.golomb()?;
            // Table 7-6. SP and SI slices count as P and I.
            let slice = *[P, B, I, P, I, P, B, I, P, I].get(slice_type as usize)?;
            require(kind == SLICE || slice == I)?;
            let picture = if kind == IDR_SLICE { Picture::KEY } else { Picture::new(slice, is_reference) };
            let info = HeaderInfo::picture(if first_macroblock == 0 { 6 } else { 4 }, picture);
            Some(info.with(|prediction| prediction.closes_gop = kind == IDR_SLICE))
        }
        SEI => Some(nal::sei(body)),
        // The third byte is the level, from 1b to 6.2.
        SPS => match *body {
            [profile, constraints, 9..=62, ..] if PROFILES.contains(&profile) && constraints & 3 == 0 => {
                Some(HeaderInfo::parameters(16))
            }
            _ => None,
        },
        PPS => Some(HeaderInfo::parameters(if body.len() < 64 { 4 } else { 0 })),
        ACCESS_UNIT_DELIMITER => {
            matches!(body, [primary, ..] if primary & 0x1f == 0x10).then_some(HeaderInfo::fits(8))
        }
        // With `svc_extension_flag`, the third byte starts with `temporal_id` (section G.7.3.1.1).
        PREFIX if body.len() >= 3 && body[0] & 0x80 != 0 => {
            Some(HeaderInfo::default().in_layer(body[2] >> 5))
        }
        10..=15 | 19..=21 => Some(HeaderInfo::default()),
        _ => None,
    }
}

pub(super) fn scope(kind: u8) -> Scope {
    match kind {
        // The numbers are filler data, and the slices of further layers.
        SLICE..=SEI | ACCESS_UNIT_DELIMITER | 12 | PREFIX | 19..=21 => Scope::Frame,
        _ => Scope::Stream,
    }
}
