//! AV1 in RTP (the Alliance for Open Media's payload format, section 4.4), and its frame header (AV1, section 5.9.2).
//!
//! Whether an inter frame is a reference lies behind fields that need the sequence header, so all count as such.

use super::{Place, Reading, agrees, require};
use crate::FrameType::{I, P};
use crate::frame::Picture;

#[inline]
pub(super) fn read_payload(payload: &[u8], place: Place) -> Option<Reading> {
    let (&flags, mut rest) =
        payload.split_first().filter(|(flags, rest)| *flags & 7 == 0 && !rest.is_empty())?;
    let (continues, is_unfinished, count, starts_sequence) =
        (flags & 0x80 != 0, flags & 0x40 != 0, flags >> 4 & 3, flags & 8 != 0);
    agrees(continues, place.continues)?;
    require(!(continues && starts_sequence || is_unfinished && place.is_last))?;

    let (mut all, mut index) = (Reading::fits(3), 0usize);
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
    Some(all.and(Reading { is_unfinished, ..Reading::fits(if is_announced_key { 12 } else { 0 }) }))
}

fn leb128(rest: &mut &[u8]) -> Option<usize> {
    let len = 1 + rest.iter().take(4).position(|byte| byte & 0x80 == 0)?;
    Some(rest.split_off(..len)?.iter().rfold(0, |value, byte| value << 7 | usize::from(byte & 0x7f)))
}

fn read_obu(element: &[u8]) -> Option<Reading> {
    let (&header, mut body) = element.split_first().filter(|(header, _)| *header & 0x81 == 0)?;
    // A packet may end anywhere in an element, even before the fields that we want.
    body = body.get(usize::from(header & 4 != 0)..).unwrap_or_default();
    if header & 2 != 0 && leb128(&mut body).is_none() {
        body = &[];
    }
    match (header >> 3, body.first()) {
        (1, Some(&profile)) => (profile >> 5 <= 2).then_some(Reading::parameters(8)),
        (3 | 6, Some(&first)) => Some(Reading::picture(
            4,
            match first >> 5 {
                0 => Picture::KEY,
                2 => Picture::new(I, true),
                1 | 3 => Picture::new(P, true),
                // It only shows a frame that was sent earlier.
                _ => Picture::new(P, false),
            },
        )),
        (1..=8 | 15, _) => Some(Reading::fits(2)),
        _ => None,
    }
}
