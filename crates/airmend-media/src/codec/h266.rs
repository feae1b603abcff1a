//! H.266 (section 7.3) and its RTP format (RFC 9328), without decoding order numbers.
//!
//! The slice type lies behind fields that need every parameter set. So an inter picture counts as B if it
//! is sent out of display order, and as P otherwise.

use super::{Place, Reading, nal, require};
use crate::FrameType::{B, I, P};
use crate::bits::Bits;
use crate::frame::Picture;

#[inline]
pub(super) fn read_payload(payload: &[u8], place: Place) -> Option<Reading> {
    let (&header, body) = payload.split_first_chunk().filter(|(header, _)| is_sound(**header))?;
    match header[1] >> 3 {
        28 => nal::whole(place, || {
            nal::aggregate(body, 0, |unit| read_nal(*unit.first_chunk()?, &unit[2..], place))
        }),
        29 => {
            let (&flags, rest) = body.split_first().filter(|(flags, _)| *flags & 0x1f <= 25)?;
            nal::fragment(flags, place, 12, || read_nal([header[0], flags << 3 | header[1] & 7], rest, place))
        }
        _ => nal::whole(place, || read_nal(header, body, place)),
    }
}

/// The forbidden and reserved bits are clear, the layer is one of the first two, and the temporal one is not zero.
fn is_sound([first, second]: [u8; 2]) -> bool {
    first <= 1 && second & 7 != 0
}

pub(super) fn read_nal(header: [u8; 2], body: &[u8], place: Place) -> Option<Reading> {
    require(is_sound(header))?;
    let mut bits = Bits::new(body);
    match header[1] >> 3 {
        _ if header[0] != 0 => Some(Reading::default()),
        7..=9 => Some(Reading::picture(9, Picture::KEY)),
        0..=3 | 10 if bits.flag()? => picture_header(&mut bits, place),
        19 => picture_header(&mut bits, place),
        14..=16 => Some(Reading::parameters(9)),
        0..=3 | 10 | 12 | 13 | 17 | 18 | 20..=25 => Some(Reading::fits(6)),
        _ => None,
    }
}

/// The start of `picture_header_structure`, which stands alone or in a picture's only slice.
fn picture_header(bits: &mut Bits, place: Place) -> Option<Reading> {
    let (is_entry, is_reference) = (bits.flag()?, !bits.flag()?);
    let starts_refresh = is_entry && bits.flag()?;
    let picture = match bits.flag()? {
        _ if is_entry && !starts_refresh => Picture::KEY,
        true => Picture::new(if place.is_reordered { B } else { P }, is_reference),
        false => Picture::new(I, is_reference),
    };
    Some(Reading { starts_refresh, ..Reading::picture(8, picture) })
}
