//! H.265 (section 7.3) and its RTP format (RFC 7798), without decoding order numbers.

use super::header::{HeaderInfo, Position, require};
use super::nal;
use super::scope::Scope;
use crate::bits::Bits;
use crate::frame::FrameType::{B, I, P};
use crate::frame::Picture;

/// NAL unit types (table 7-1). Those up to `RASL_R` are ordinary slices, and the even ones among them are not
/// references within their own temporal layer.
const TRAIL_N: u8 = 0;
const RASL_N: u8 = 8;
const RASL_R: u8 = 9;
const BLA_W_LP: u8 = 16;
const CRA: u8 = 21;
const VPS: u8 = 32;
const SPS: u8 = 33;
const PPS: u8 = 34;
const ACCESS_UNIT_DELIMITER: u8 = 35;
const FILLER: u8 = 38;
const PREFIX_SEI: u8 = 39;
const SUFFIX_SEI: u8 = 40;

/// Packet types (RFC 7798, section 4.4).
pub(super) const AGGREGATION: u8 = 48;
pub(super) const FRAGMENT: u8 = 49;

/// What parameter sets have said that later headers depend on. Only H.265's parser needs any.
#[derive(Clone, Debug)]
pub(crate) struct ParameterSets {
    /// `num_extra_slice_header_bits` of each picture parameter set.
    extra_bits: [u8; 64],
    /// A picture that its own layer does not use may still be used by a higher one.
    top_layer: u8,
}

impl Default for ParameterSets {
    fn default() -> Self {
        Self { extra_bits: [0; 64], top_layer: 1 }
    }
}

#[inline]
pub(super) fn read_payload(
    payload: &[u8],
    position: Position,
    parameter_sets: &mut ParameterSets,
) -> Option<HeaderInfo> {
    let (&header, body) = payload.split_first_chunk()?;
    require(is_valid_header(header))?;
    match header[0] >> 1 {
        AGGREGATION => nal::whole(position, || {
            nal::aggregate(body, 0, |unit| read_nal(*unit.first_chunk()?, &unit[2..], parameter_sets))
        }),
        FRAGMENT => {
            let (&flags, rest) = body.split_first()?;
            require(flags & 0x3f <= SUFFIX_SEI)?;
            nal::fragment(flags, position, 12, || {
                read_nal([(flags & 0x3f) << 1, header[1]], rest, parameter_sets)
            })
        }
        _ => nal::whole(position, || read_nal(header, body, parameter_sets)),
    }
}

/// The forbidden bit is clear, the spatial layer is one of the first two, and the temporal one is not zero.
fn is_valid_header([first, second]: [u8; 2]) -> bool {
    first & 0x81 == 0 && second >> 4 == 0 && second & 7 != 0
}

pub(super) fn read_nal(
    header: [u8; 2],
    body: &[u8],
    parameter_sets: &mut ParameterSets,
) -> Option<HeaderInfo> {
    require(is_valid_header(header))?;
    let kind = header[0] >> 1;
    let is_base_layer = header[1] >> 3 == 0;
    let temporal_layer = header[1] & 7;
    let mut bits = Bits::new(body);
    // A first byte of zero, as `TRAIL_N` has, is every H.266 packet's too.
    let evidence = |bits| if kind == TRAIL_N { 0 } else { bits };
    match kind {
        _ if !is_base_layer => Some(HeaderInfo::default()),
        BLA_W_LP..=CRA => Some(
            HeaderInfo::picture(9, Picture::KEY).with(|prediction| prediction.continues_order = kind == CRA),
        ),
        // Only the first slice of a picture can be read without the sequence parameter set.
        TRAIL_N..=RASL_R if bits.flag()? => {
            let pps_id = bits.golomb()? as usize;
            bits.take((*parameter_sets.extra_bits.get(pps_id)?).into())?;
            let slice = *[B, P, I].get(bits.golomb()? as usize)?;
            parameter_sets.top_layer = parameter_sets.top_layer.max(temporal_layer);
            let is_reference = kind % 2 == 1 || temporal_layer < parameter_sets.top_layer;
            let info = HeaderInfo::picture(evidence(9), Picture::new(slice, is_reference))
                .in_layer(temporal_layer - 1);
            Some(info.with(|prediction| prediction.is_reordered = kind >= RASL_N))
        }
        TRAIL_N..=RASL_R | ACCESS_UNIT_DELIMITER..=FILLER | SUFFIX_SEI => Some(HeaderInfo::fits(evidence(6))),
        VPS => matches!(body, [_, _, 0xff, 0xff, ..]).then_some(HeaderInfo::parameters(24)),
        SPS => Some(HeaderInfo::parameters(9)),
        PPS => {
            let pps_id = bits.golomb()? as usize;
            let _sps_id = bits.golomb()?;
            *parameter_sets.extra_bits.get_mut(pps_id)? = (bits.take(5)? & 7) as u8;
            Some(HeaderInfo::parameters(9))
        }
        PREFIX_SEI => Some(nal::sei(body)),
        _ => None,
    }
}

pub(super) fn scope(kind: u8) -> Scope {
    match kind {
        TRAIL_N..VPS | ACCESS_UNIT_DELIMITER | FILLER..=SUFFIX_SEI => Scope::Frame,
        _ => Scope::Stream,
    }
}
