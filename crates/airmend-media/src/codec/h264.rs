//! H.264 (section 7.3) and its RTP format (RFC 6184). The layers of SVC and MVC take their base layer's type.

use super::{Place, Reading, nal, require};
use crate::FrameType::{B, I, P};
use crate::bits::Bits;
use crate::frame::Picture;

const PROFILES: [u8; 16] = [44, 66, 77, 83, 86, 88, 100, 110, 118, 122, 128, 134, 135, 138, 139, 244];

#[inline]
pub(super) fn read_payload(payload: &[u8], place: Place) -> Option<Reading> {
    let (&header, body) = payload.split_first().filter(|(header, _)| *header & 0x80 == 0)?;
    let read_unit = |unit: &[u8]| read_nal(*unit.first()?, &unit[1..]);
    match header & 0x1f {
        24 => nal::whole(place, || nal::aggregate(body, 0, read_unit)),
        // The interleaved forms add a decoding order number, and MTAPs also an offset for each unit.
        kind @ 25..=27 => {
            nal::whole(place, || nal::aggregate(body.get(2..)?, [0, 3, 4][usize::from(kind - 25)], read_unit))
        }
        kind @ (28 | 29) => {
            let (&flags, rest) =
                body.split_first().filter(|(flags, _)| (1..=23).contains(&(*flags & 0x3f)))?;
            nal::fragment(flags, place, 7, || {
                read_nal(header & 0xe0 | flags & 0x1f, rest.get(if kind == 29 { 2 } else { 0 }..)?)
            })
        }
        _ => nal::whole(place, || read_nal(header, body)),
    }
}

pub(super) fn read_nal(header: u8, body: &[u8]) -> Option<Reading> {
    require(header & 0x80 == 0)?;
    let is_reference = header & 0x60 != 0;
    match header & 0x1f {
        kind @ (1 | 5) => {
            let mut bits = Bits::new(body);
            let (first_macroblock, slice_type) = (bits.golomb()?, bits.golomb()?);
            let slice = *[P, B, I, P, I, P, B, I, P, I].get(slice_type as usize)?;
            require(kind == 1 || slice == I)?;
            let picture = if kind == 5 { Picture::KEY } else { Picture::new(slice, is_reference) };
            Some(Reading::picture(if first_macroblock == 0 { 6 } else { 4 }, picture))
        }
        6 => Some(nal::sei(body)),
        7 => match *body {
            [profile, constraints, 9..=62, ..] if PROFILES.contains(&profile) && constraints & 3 == 0 => {
                Some(Reading::parameters(16))
            }
            _ => None,
        },
        8 => Some(Reading::parameters(if body.len() < 64 { 4 } else { 0 })),
        9 => matches!(body, [primary, ..] if primary & 0x1f == 0x10).then_some(Reading::fits(8)),
        10..=15 | 19..=21 => Some(Reading::default()),
        _ => None,
    }
}
