//! VP9 in RTP (RFC 9628, section 4.2), and its uncompressed header (VP9 bitstream, section 6.2).
//!
//! The descriptor has a bit for inter frames, but some senders never set it, so the bitstream decides.

use super::header::{HeaderInfo, Position, require};
use crate::bits::Bits;
use crate::frame::FrameType::{I, P};
use crate::frame::Picture;

const SYNC_CODE: u32 = 0x49_8342;

#[inline]
pub(super) fn read_payload(payload: &[u8], position: Position) -> Option<HeaderInfo> {
    let (&descriptor, mut rest) = payload.split_first()?;
    let [has_id, is_inter, has_layers, is_flexible, begins, ends, has_structure] =
        core::array::from_fn(|bit| descriptor << bit & 0x80 != 0);
    // Each spatial layer begins and ends by itself, within one timestamp.
    require(begins || position.is_first != Some(true))?;
    require(ends || !position.is_last)?;
    require(position.continues != Some(begins))?;
    let is_unfinished = !ends;
    if !begins {
        return Some(HeaderInfo { is_unfinished, ..HeaderInfo::fits(1) });
    }
    let picture_id_len = if has_id { 1 + usize::from(rest.first()? >> 7) } else { 0 };
    let layers_len = if has_layers { 2 - usize::from(is_flexible) } else { 0 };
    let temporal_layer = if has_layers { rest.get(picture_id_len)? >> 5 } else { 0 };
    rest = rest.get(picture_id_len + layers_len..)?;
    if is_flexible && is_inter {
        rest = rest.get(1 + rest.iter().take(3).position(|reference| reference & 1 == 0)?..)?;
    }
    if has_structure {
        skip_scalability_structure(&mut rest)?;
    }
    Some(HeaderInfo { is_unfinished, ..frame_header(&mut Bits::new(rest))?.in_layer(temporal_layer) })
}

fn skip_scalability_structure(rest: &mut &[u8]) -> Option<()> {
    let flags = *rest.split_off_first()?;
    if flags & 0x10 != 0 {
        rest.split_off(..4 * usize::from((flags >> 5) + 1))?;
    }
    if flags & 0x08 != 0 {
        for _ in 0..*rest.split_off_first()? {
            let references = rest.split_off_first()? >> 2 & 3;
            rest.split_off(..usize::from(references))?;
        }
    }
    Some(())
}

fn frame_header(bits: &mut Bits) -> Option<HeaderInfo> {
    let frame_marker = bits.take(2)?;
    require(frame_marker == 2)?;
    let profile = bits.take(2)?;
    if profile == 3 {
        // A reserved bit.
        require(!bits.flag()?)?;
    }
    let shows_existing_frame = bits.flag()?;
    if shows_existing_frame {
        return Some(
            HeaderInfo::picture(2, Picture::new(P, false)).with(|prediction| prediction.carries_state = true),
        );
    }
    let is_inter = bits.flag()?;
    let is_shown = bits.flag()?;
    let is_resilient = bits.flag()?;
    if !is_inter {
        return (bits.take(24)? == SYNC_CODE).then_some(HeaderInfo::picture(40, Picture::KEY));
    }
    let is_intra_only = !is_shown && bits.flag()?;
    bits.take(if is_resilient { 0 } else { 2 })?;
    if is_intra_only {
        return (bits.take(24)? == SYNC_CODE).then_some(HeaderInfo::picture(24, Picture::new(I, true)));
    }
    let refreshed_references = bits.take(8)?;
    let info = HeaderInfo::picture(6, Picture::new(P, refreshed_references != 0));
    // Without error resilience, a frame takes probabilities and motion vectors from the one before.
    Some(info.with(|prediction| prediction.carries_state = !is_resilient))
}
