//! H.266 (section 7.3) and its RTP format (RFC 9328), without decoding order numbers.
//!
//! The slice type lies behind fields that need every parameter set. So an inter picture counts as B if it
//! is sent out of display order, and as P otherwise.

use super::header::{HeaderInfo, Position, require};
use super::nal;
use super::scope::Scope;
use crate::bits::Bits;
use crate::frame::FrameType::{B, I, P};
use crate::frame::Picture;

/// NAL unit types (table 5). Those up to `RASL` are ordinary slices.
const TRAIL: u8 = 0;
const RASL: u8 = 3;
const IDR_W_RADL: u8 = 7;
const CRA: u8 = 9;
const GDR: u8 = 10;
const VPS: u8 = 14;
const PPS: u8 = 16;
const PICTURE_HEADER: u8 = 19;
const ACCESS_UNIT_DELIMITER: u8 = 20;
const PREFIX_SEI: u8 = 23;
const FILLER: u8 = 25;

/// Packet types (RFC 9328, section 4.3).
pub(super) const AGGREGATION: u8 = 28;
pub(super) const FRAGMENT: u8 = 29;

#[inline]
pub(super) fn read_payload(payload: &[u8], position: Position) -> Option<HeaderInfo> {
    let (&header, body) = payload.split_first_chunk()?;
    require(is_valid_header(header))?;
    match header[1] >> 3 {
        AGGREGATION => nal::whole(position, || {
            nal::aggregate(body, 0, |unit| read_nal(*unit.first_chunk()?, &unit[2..], position))
        }),
        FRAGMENT => {
            let (&flags, rest) = body.split_first()?;
            require(flags & 0x1f <= FILLER)?;
            nal::fragment(flags, position, 12, || {
                read_nal([header[0], flags << 3 | header[1] & 7], rest, position)
            })
        }
        _ => nal::whole(position, || read_nal(header, body, position)),
    }
}

/// The forbidden and reserved bits are clear, the layer is one of the first two, and the temporal one is not zero.
fn is_valid_header([first, second]: [u8; 2]) -> bool {
    first <= 1 && second & 7 != 0
}

pub(super) fn read_nal(header: [u8; 2], body: &[u8], position: Position) -> Option<HeaderInfo> {
    require(is_valid_header(header))?;
    let mut bits = Bits::new(body);
    let in_layer = |info: HeaderInfo| info.in_layer((header[1] & 7) - 1);
    match header[1] >> 3 {
        _ if header[0] != 0 => Some(HeaderInfo::default()),
        kind @ IDR_W_RADL..=CRA => Some(
            HeaderInfo::picture(9, Picture::KEY).with(|prediction| prediction.continues_order = kind == CRA),
        ),
        TRAIL..=RASL | GDR if bits.flag()? => picture_header(&mut bits, position).map(in_layer),
        PICTURE_HEADER => picture_header(&mut bits, position).map(in_layer),
        VPS..=PPS => Some(HeaderInfo::parameters(9)),
        // Further slices, and the other types that are not reserved.
        TRAIL..=RASL | GDR | 12 | 13 | 17 | 18 | 20..=FILLER => Some(HeaderInfo::fits(6)),
        _ => None,
    }
}

/// The start of `picture_header_structure`, which stands alone or in a picture's only slice.
fn picture_header(bits: &mut Bits, position: Position) -> Option<HeaderInfo> {
    let is_gdr_or_irap = bits.flag()?;
    let is_reference = !bits.flag()?;
    let starts_refresh = is_gdr_or_irap && bits.flag()?;
    let allows_inter_slices = bits.flag()?;
    let picture = if is_gdr_or_irap && !starts_refresh {
        Picture::KEY
    } else if allows_inter_slices {
        Picture::new(if position.is_reordered { B } else { P }, is_reference)
    } else {
        Picture::new(I, is_reference)
    };
    Some(HeaderInfo { starts_refresh, ..HeaderInfo::picture(8, picture) })
}

/// An adaptation parameter set may come with any picture, and later ones may use it.
pub(super) fn scope(kind: u8) -> Scope {
    match kind {
        TRAIL..=GDR | PICTURE_HEADER | ACCESS_UNIT_DELIMITER | PREFIX_SEI..=FILLER => Scope::Frame,
        _ => Scope::Stream,
    }
}
