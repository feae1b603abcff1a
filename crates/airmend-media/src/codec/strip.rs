//! Takes a frame's own data out of an RTP payload, and leaves what later frames need.

use alloc::vec::Vec;

use super::scope::{Remainder, Scope};
use super::{Codec, av1, h264, h265, h266, mpeg};
use crate::rtp::Rtp;

impl Codec {
    /// Takes the picture out of an RTP packet, and leaves parameter sets and all that it does not know.
    ///
    /// The new packet replaces what `out` held.
    pub fn strip_picture(self, datagram: &[u8], out: &mut Vec<u8>) -> Remainder {
        let Some(rtp) = Rtp::parse(datagram) else { return Remainder::All };
        out.clear();
        rtp.write_header(datagram, out);
        self.strip_payload(rtp.payload(), out).unwrap_or(Remainder::All)
    }

    /// The scope of a NAL unit, or of the bytes that follow a start code.
    pub(crate) fn scope(self, unit: &[u8]) -> Scope {
        match (self, unit) {
            (Self::H264, [header, ..]) => h264::scope(header & 0x1f),
            (Self::H265, [header, ..]) => h265::scope(header >> 1),
            (Self::H266, [_, header, ..]) => h266::scope(header >> 3),
            (Self::Mpeg2, [code, ..]) => mpeg::mpeg2_scope(*code),
            (Self::Mpeg4, [code, ..]) => mpeg::mpeg4_scope(*code),
            _ => Scope::Stream,
        }
    }

    /// Appends the new payload to `out`, if there is one. Returns nothing if the old one is malformed.
    pub(crate) fn strip_payload(self, payload: &[u8], out: &mut Vec<u8>) -> Option<Remainder> {
        let whole = |scope| Some(if scope == Scope::Stream { Remainder::All } else { Remainder::Nothing });
        match (self, payload) {
            // Padding alone, or a codec whose key frames hold all that it needs.
            (_, []) | (Self::Vp8 | Self::Vp9, _) => Some(Remainder::Nothing),
            (Self::H264, [header, flags, ..]) => match header & 0x1f {
                h264::STAP_A => self.strip_aggregate(payload, 1, out),
                h264::FU_A => whole(h264::scope(flags & 0x1f)),
                kind => whole(h264::scope(kind)),
            },
            (Self::H265, [header, _, flags, ..]) => match header >> 1 {
                h265::AGGREGATION => self.strip_aggregate(payload, 2, out),
                h265::FRAGMENT => whole(h265::scope(flags & 0x3f)),
                kind => whole(h265::scope(kind)),
            },
            (Self::H266, [_, header, flags, ..]) => match header >> 3 {
                h266::AGGREGATION => self.strip_aggregate(payload, 2, out),
                h266::FRAGMENT => whole(h266::scope(flags & 0x1f)),
                kind => whole(h266::scope(kind)),
            },
            (Self::Av1, _) => av1::strip_payload(payload, out),
            (Self::Mpeg2 | Self::Mpeg4, _) => mpeg::strip_payload(self, payload, out),
            _ => None,
        }
    }

    fn strip_aggregate(self, payload: &[u8], header_len: usize, out: &mut Vec<u8>) -> Option<Remainder> {
        let (header, mut rest) = payload.split_at(header_len);
        let mut kept = Vec::new();
        let mut units = 0;
        while let Some((&len, tail)) = rest.split_first_chunk() {
            let (unit, tail) = tail.split_at_checked(u16::from_be_bytes(len).into())?;
            if self.scope(unit) == Scope::Stream {
                kept.push(unit);
            }
            units += 1;
            rest = tail;
        }
        match kept[..] {
            [] => return Some(Remainder::Nothing),
            _ if kept.len() == units => return Some(Remainder::All),
            // An aggregate must have two units or more (RFC 7798, section 4.4.2).
            [unit] => out.extend_from_slice(unit),
            _ => {
                out.extend_from_slice(header);
                for unit in kept {
                    out.extend_from_slice(&(unit.len() as u16).to_be_bytes());
                    out.extend_from_slice(unit);
                }
            }
        }
        Some(Remainder::Rewritten)
    }
}
