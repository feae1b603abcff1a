//! VP8 in RTP (RFC 7741, sections 4.2 and 4.3).

use super::header::{HeaderInfo, Position, agrees, require};
use crate::frame::FrameType::P;
use crate::frame::Picture;

const KEY_FRAME_CODE: [u8; 3] = [0x9d, 0x01, 0x2a];

#[inline]
pub(super) fn read_payload(payload: &[u8], position: Position) -> Option<HeaderInfo> {
    let (&descriptor, mut rest) = payload.split_first()?;
    require(descriptor & 0x40 == 0)?;
    let has_extension = descriptor & 0x80 != 0;
    let is_reference = descriptor & 0x20 == 0;
    let mut temporal_layer = 0;
    if has_extension {
        let fields = *rest.split_off_first()?;
        require(fields & 0x0f == 0)?;
        let picture_id_len = if fields & 0x80 == 0 { 0 } else { 1 + usize::from(rest.first()? >> 7) };
        let tl0_index_len = usize::from(fields & 0x40 != 0);
        let layer_len = usize::from(fields & 0x30 != 0);
        if fields & 0x20 != 0 {
            temporal_layer = rest.get(picture_id_len + tl0_index_len)? >> 6;
        }
        rest = rest.get(picture_id_len + tl0_index_len + layer_len..)?;
    }
    // The start of partition 0. The bit above the index belonged to it in drafts that senders still follow.
    let starts_frame = descriptor & 0x1f == 0x10;
    agrees(starts_frame, position.is_first)?;
    if !starts_frame {
        return Some(HeaderInfo::fits(1));
    }
    let (&[tag, ..], header) = rest.split_first_chunk::<3>()?;
    let version = tag >> 1 & 7;
    require(version <= 3)?;
    let is_key_frame = tag & 1 == 0;
    if is_key_frame {
        return header.starts_with(&KEY_FRAME_CODE).then_some(HeaderInfo::picture(40, Picture::KEY));
    }
    Some(HeaderInfo::picture(6, Picture::new(P, is_reference)).in_layer(temporal_layer))
}
