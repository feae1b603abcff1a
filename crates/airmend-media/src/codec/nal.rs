//! What the RTP formats of H.264, H.265 and H.266 share: aggregates, fragments and SEI.

use super::{Place, Reading, agrees};
use crate::bits::Bits;

/// Reads units that each follow a 16-bit length and `extra` further bytes.
///
/// A last unit that is cut short is still read, as captures have such, but is no evidence of the format.
pub(super) fn aggregate(
    mut rest: &[u8],
    extra: usize,
    mut read: impl FnMut(&[u8]) -> Option<Reading>,
) -> Option<Reading> {
    let mut all = Reading::default();
    loop {
        let (&len, tail) = rest.split_first_chunk()?;
        let tail = tail.get(extra..)?;
        let Some((unit, tail)) = tail.split_at_checked(u16::from_be_bytes(len).into()) else {
            return Some(Reading { evidence: all.evidence, ..all.and(read(tail)?) });
        };
        (all, rest) = (all.and(read(unit)?), tail);
        if rest.is_empty() {
            return Some(all.and(Reading::fits(12)));
        }
    }
}

/// Reads a fragment by its start and end bits. Only a first fragment has the unit's own header.
pub(super) fn fragment(
    flags: u8,
    place: Place,
    evidence: u8,
    read_start: impl FnOnce() -> Option<Reading>,
) -> Option<Reading> {
    let (starts, ends) = (flags & 0x80 != 0, flags & 0x40 != 0);
    agrees(!starts, place.continues)?;
    let reading = if starts { read_start()? } else { Reading::default() };
    Some(reading.and(Reading { is_unfinished: !ends, ..Reading::fits(evidence) }))
}

/// Reads a payload that holds whole units, and so cannot follow an unfinished one.
pub(super) fn whole(place: Place, read: impl FnOnce() -> Option<Reading>) -> Option<Reading> {
    agrees(false, place.continues)?;
    read()
}

/// Looks for a recovery point some frames ahead, which is how intra refresh shows (H.264 and H.265, annex D).
pub(super) fn sei(mut messages: &[u8]) -> Reading {
    const RECOVERY_POINT: u8 = 6;
    while let [kind, len, rest @ ..] = messages {
        if *kind == RECOVERY_POINT {
            return Reading {
                starts_refresh: Bits::new(rest).golomb().is_some_and(|frames| frames > 0),
                ..Reading::fits(4)
            };
        }
        messages = rest.get(usize::from(*len)..).filter(|_| *len != 0xff).unwrap_or_default();
    }
    Reading::default()
}
