//! What the RTP formats of H.264, H.265 and H.266 share: aggregates, fragments and SEI.

use super::header::{HeaderInfo, Position, agrees};
use crate::bits::Bits;

/// Reads units that each follow a 16-bit length and `extra` further bytes.
///
/// A last unit that is cut short is still read, as captures have such, but is no evidence of the format.
pub(super) fn aggregate(
    mut rest: &[u8],
    extra: usize,
    mut read: impl FnMut(&[u8]) -> Option<HeaderInfo>,
) -> Option<HeaderInfo> {
    let mut all = HeaderInfo::default();
    loop {
        let (&len, tail) = rest.split_first_chunk()?;
        let tail = tail.get(extra..)?;
        let Some((unit, tail)) = tail.split_at_checked(u16::from_be_bytes(len).into()) else {
            return Some(HeaderInfo { evidence: all.evidence, ..all.and(read(tail)?) });
        };
        all = all.and(read(unit)?);
        rest = tail;
        if rest.is_empty() {
            return Some(all.and(HeaderInfo::fits(12)));
        }
    }
}

/// Reads a fragment by its start and end bits. Only a first fragment has the unit's own header.
pub(super) fn fragment(
    flags: u8,
    position: Position,
    evidence: u8,
    read_start: impl FnOnce() -> Option<HeaderInfo>,
) -> Option<HeaderInfo> {
    let starts = flags & 0x80 != 0;
    let ends = flags & 0x40 != 0;
    agrees(!starts, position.continues)?;
    let info = if starts { read_start()? } else { HeaderInfo::default() };
    Some(info.and(HeaderInfo { is_unfinished: !ends, ..HeaderInfo::fits(evidence) }))
}

/// Reads a payload that holds whole units, and so cannot follow an unfinished one.
pub(super) fn whole(position: Position, read: impl FnOnce() -> Option<HeaderInfo>) -> Option<HeaderInfo> {
    agrees(false, position.continues)?;
    read()
}

/// Looks for a recovery point (H.264 and H.265, annex D). One that lies some frames ahead shows intra refresh.
pub(super) fn sei(mut messages: &[u8]) -> HeaderInfo {
    const RECOVERY_POINT: u8 = 6;
    while let [kind, len, rest @ ..] = messages {
        if *kind == RECOVERY_POINT {
            let frames = Bits::new(rest).golomb();
            return HeaderInfo { starts_refresh: frames > Some(0), ..HeaderInfo::fits(4) };
        }
        // A length of 255 goes on in further bytes. What follows so long a message is not looked at.
        if *len == 0xff {
            break;
        }
        messages = rest.get(usize::from(*len)..).unwrap_or_default();
    }
    HeaderInfo::default()
}
