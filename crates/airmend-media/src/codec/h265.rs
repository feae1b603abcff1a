//! H.265 (section 7.3) and its RTP format (RFC 7798), without decoding order numbers.

use super::{Place, Reading, nal, require};
use crate::FrameType::{B, I, P};
use crate::bits::Bits;
use crate::frame::Picture;

#[derive(Clone, Debug)]
pub(super) struct Memory {
    /// `num_extra_slice_header_bits` of each picture parameter set.
    extra_bits: [u8; 64],
    /// A picture that its own layer does not use may still be used by a higher one.
    top_layer: u8,
}

impl Default for Memory {
    fn default() -> Self {
        Self { extra_bits: [0; 64], top_layer: 1 }
    }
}

#[inline]
pub(super) fn read_payload(payload: &[u8], place: Place, memory: &mut super::Memory) -> Option<Reading> {
    let (&header, body) = payload.split_first_chunk().filter(|(header, _)| is_sound(**header))?;
    match header[0] >> 1 {
        48 => nal::whole(place, || {
            nal::aggregate(body, 0, |unit| read_nal(*unit.first_chunk()?, &unit[2..], memory))
        }),
        49 => {
            let (&flags, rest) = body.split_first().filter(|(flags, _)| *flags & 0x3f <= 40)?;
            nal::fragment(flags, place, 12, || read_nal([(flags & 0x3f) << 1, header[1]], rest, memory))
        }
        _ => nal::whole(place, || read_nal(header, body, memory)),
    }
}

/// The forbidden bit is clear, the spatial layer is one of the first two, and the temporal one is not zero.
fn is_sound([first, second]: [u8; 2]) -> bool {
    first & 0x81 == 0 && second >> 4 == 0 && second & 7 != 0
}

pub(super) fn read_nal(header: [u8; 2], body: &[u8], memory: &mut super::Memory) -> Option<Reading> {
    require(is_sound(header))?;
    let (kind, layer, memory) = (header[0] >> 1, header[1] & 7, &mut memory.h265);
    let mut bits = Bits::new(body);
    match kind {
        _ if header[1] >> 3 != 0 => Some(Reading::default()),
        16..=21 => Some(Reading::picture(9, Picture::KEY)),
        // Only the first slice of a picture can be read without the sequence parameter set.
        0..=9 if bits.flag()? => {
            let parameter_set = bits.golomb()? as usize;
            bits.take((*memory.extra_bits.get(parameter_set)?).into())?;
            let slice = *[B, P, I].get(bits.golomb()? as usize)?;
            memory.top_layer = memory.top_layer.max(layer);
            // A first byte of zero is every H.266 packet's too.
            Some(Reading::picture(
                if kind == 0 { 0 } else { 9 },
                Picture::new(slice, kind % 2 == 1 || layer < memory.top_layer),
            ))
        }
        0..=9 | 35..=38 | 40 => Some(Reading::fits(if kind == 0 { 0 } else { 6 })),
        32 => matches!(body, [_, _, 0xff, 0xff, ..]).then_some(Reading::parameters(24)),
        33 => Some(Reading::parameters(9)),
        34 => {
            let parameter_set = bits.golomb()? as usize;
            bits.golomb()?;
            *memory.extra_bits.get_mut(parameter_set)? = (bits.take(5)? & 7) as u8;
            Some(Reading::parameters(9))
        }
        39 => Some(nal::sei(body)),
        _ => None,
    }
}
