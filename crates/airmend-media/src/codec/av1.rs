//! AV1 in RTP (the Alliance for Open Media's payload format, section 4.4), and its frame header (AV1, section 5.9.2).
//!
//! Whether an inter frame is a reference lies behind fields that need the sequence header, so all count as such.

use alloc::vec::Vec;

use super::header::{HeaderInfo, Position, agrees, require};
use super::scope::Remainder;
use crate::frame::FrameType::{I, P};
use crate::frame::Picture;

/// OBU types (AV1, section 6.2.2).
const SEQUENCE_HEADER: u8 = 1;
const FRAME_HEADER: u8 = 3;
const FRAME: u8 = 6;

#[inline]
pub(super) fn read_payload(payload: &[u8], position: Position) -> Option<HeaderInfo> {
    let (&flags, mut rest) = payload.split_first()?;
    require(flags & 7 == 0 && !rest.is_empty())?;
    // The aggregation header's Z, Y, W and N.
    let continues = flags & 0x80 != 0;
    let is_unfinished = flags & 0x40 != 0;
    let count = flags >> 4 & 3;
    let starts_sequence = flags & 8 != 0;
    agrees(continues, position.continues)?;
    require(!(continues && starts_sequence))?;
    require(!(is_unfinished && position.is_last))?;

    let mut all = HeaderInfo::fits(3);
    let mut index = 0usize;
    while !rest.is_empty() {
        index += 1;
        // If the elements are counted, the last has no length.
        let len = if index == count.into() { rest.len() } else { leb128(&mut rest)? };
        let element = rest.split_off(..len)?;
        if index > 1 || !continues {
            all = all.and(read_obu(element)?);
        }
    }
    require(count == 0 || index == count.into())?;
    let is_announced_key = starts_sequence && all.has_parameters;
    Some(all.and(HeaderInfo { is_unfinished, ..HeaderInfo::fits(if is_announced_key { 12 } else { 0 }) }))
}

/// Leaves only the sequence header, if the payload has a whole one.
pub(super) fn strip_payload(payload: &[u8], out: &mut Vec<u8>) -> Option<Remainder> {
    /// An aggregation header for one whole element.
    const ONE_ELEMENT: u8 = 0x10;

    let (&flags, mut rest) = payload.split_first()?;
    let mut index = 0usize;
    while !rest.is_empty() {
        index += 1;
        let len = if index == usize::from(flags >> 4 & 3) { rest.len() } else { leb128(&mut rest)? };
        let element = rest.split_off(..len)?;
        let is_fragment = index == 1 && flags & 0x80 != 0 || rest.is_empty() && flags & 0x40 != 0;
        if !is_fragment && element.first()? >> 3 == SEQUENCE_HEADER {
            out.push(ONE_ELEMENT);
            out.extend_from_slice(element);
            return Some(Remainder::Rewritten);
        }
    }
    Some(Remainder::Nothing)
}

fn leb128(rest: &mut &[u8]) -> Option<usize> {
    let len = 1 + rest.iter().take(4).position(|byte| byte & 0x80 == 0)?;
    Some(rest.split_off(..len)?.iter().rfold(0, |value, byte| value << 7 | usize::from(byte & 0x7f)))
}

fn read_obu(element: &[u8]) -> Option<HeaderInfo> {
    let (&header, mut body) = element.split_first()?;
    // The forbidden bit and the reserved one.
    require(header & 0x81 == 0)?;
    let has_extension = header & 4 != 0;
    let has_size = header & 2 != 0;
    let temporal_layer = body.first().filter(|_| has_extension).map_or(0, |extension| extension >> 5);
    // A packet may end anywhere in an element, even before the fields that we want.
    body = body.get(usize::from(has_extension)..).unwrap_or_default();
    if has_size && leb128(&mut body).is_none() {
        body = &[];
    }
    match (header >> 3, body.first()) {
        (SEQUENCE_HEADER, Some(&profile)) => (profile >> 5 <= 2).then_some(HeaderInfo::parameters(8)),
        (FRAME_HEADER | FRAME, Some(&first)) => {
            // `show_existing_frame` and `frame_type`.
            let picture = match first >> 5 {
                // A key frame that is not shown at once leaves the older references in use.
                0 if first & 0x10 != 0 => Picture::KEY,
                0 | 2 => Picture::new(I, true),
                1 | 3 => Picture::new(P, true),
                // It only shows a frame that was sent earlier.
                _ => Picture::new(P, false),
            };
            // Even showing an earlier frame may reset the references.
            Some(
                HeaderInfo::picture(4, picture)
                    .in_layer(temporal_layer)
                    .with(|prediction| prediction.carries_state = true),
            )
        }
        (1..=8 | 15, _) => Some(HeaderInfo::fits(2)),
        _ => None,
    }
}
