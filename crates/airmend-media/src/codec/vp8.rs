//! VP8 in RTP (RFC 7741, sections 4.2 and 4.3).

use super::{Place, Reading, agrees, require};
use crate::FrameType::P;
use crate::frame::Picture;

const KEY_FRAME_CODE: [u8; 3] = [0x9d, 0x01, 0x2a];

#[inline]
pub(super) fn read_payload(payload: &[u8], place: Place) -> Option<Reading> {
    let (&descriptor, mut rest) = payload.split_first().filter(|(descriptor, _)| *descriptor & 0x40 == 0)?;
    if descriptor & 0x80 != 0 {
        let fields = *rest.split_off_first().filter(|fields| *fields & 0x0f == 0)?;
        let picture_id = if fields & 0x80 == 0 { 0 } else { 1 + usize::from(rest.first()? >> 7) };
        rest = rest.get(picture_id + usize::from(fields & 0x40 != 0) + usize::from(fields & 0x30 != 0)..)?;
    }
    // The start of partition 0. The bit above the index belonged to it in drafts that senders still follow.
    let starts_frame = descriptor & 0x1f == 0x10;
    agrees(starts_frame, place.is_first)?;
    if !starts_frame {
        return Some(Reading::fits(1));
    }
    let (&[tag, ..], header) = rest.split_first_chunk::<3>()?;
    require(tag >> 1 & 7 <= 3)?;
    if tag & 1 == 0 {
        return header.starts_with(&KEY_FRAME_CODE).then_some(Reading::picture(40, Picture::KEY));
    }
    Some(Reading::picture(6, Picture::new(P, descriptor & 0x20 == 0)))
}
