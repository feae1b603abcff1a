//! Cuts MPEG-TS at the edges of its packets, as RTP must carry it (RFC 2250, section 2). ffmpeg fills its datagrams instead.

use alloc::vec::Vec;

use airmend_media::{Rtp, TsEditor};

use crate::stream::MPEG_TS;

const PACKET: usize = TsEditor::PACKET;
const SYNC: u8 = 0x47;

/// The most that fits an Ethernet frame.
pub(crate) const LARGEST_PAYLOAD: usize = 7 * PACKET;

/// Random bytes have this many sync bytes in step, at some offset, once in 20 million datagrams.
const SYNCS_TO_LOCK: usize = 4;

#[derive(Debug, Default)]
pub(crate) struct TsAligner {
    /// The start of the packet that the latest datagram has cut.
    rest: Vec<u8>,
    is_locked: bool,
}

impl TsAligner {
    /// The packets that a datagram completes, unless it can go as it is.
    pub fn align(&mut self, datagram: &[u8]) -> Option<Vec<u8>> {
        let is_whole = datagram.len().is_multiple_of(PACKET) && datagram.first() == Some(&SYNC);
        if is_whole && self.rest.is_empty() {
            return None;
        }
        let mut stream = core::mem::take(&mut self.rest);
        stream.extend_from_slice(datagram);
        let is_in_step = |from: usize| stream[from..].iter().step_by(PACKET).all(|&byte| byte == SYNC);
        if !(self.is_locked && is_in_step(0)) {
            // The stream has just begun, or a datagram was lost before us.
            let is_in_rtp = Rtp::parse(datagram).is_some_and(|rtp| rtp.payload_type() == MPEG_TS);
            let kept = stream.len() - datagram.len();
            let start = (kept..kept + PACKET)
                .find(|&from| from + (SYNCS_TO_LOCK - 1) * PACKET < stream.len() && is_in_step(from));
            self.is_locked = start.is_some() && !is_in_rtp;
            stream.drain(..start.filter(|_| self.is_locked)?);
        }
        self.rest = stream.split_off(stream.len() / PACKET * PACKET);
        Some(stream)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stream() -> Vec<u8> {
        (0..200u8).flat_map(|index| [&[SYNC][..], &[index | 0x80; PACKET - 1]].concat()).collect()
    }

    fn aligned<'a>(datagrams: impl Iterator<Item = &'a [u8]>) -> Vec<Vec<u8>> {
        let mut aligner = TsAligner::default();
        datagrams.map(|datagram| aligner.align(datagram).unwrap_or_else(|| datagram.to_vec())).collect()
    }

    #[test]
    fn any_cut_gives_the_same_stream_in_whole_packets() {
        for size in [600, 1000, 1316, 1472] {
            let payloads = aligned(stream().chunks(size));
            assert!(payloads.iter().all(|payload| payload.len() % PACKET == 0), "{size}");
            assert_eq!(payloads.concat(), stream(), "{size}");
        }
    }

    #[test]
    fn a_lost_datagram_costs_only_the_packets_that_it_had_parts_of() {
        let stream = stream();
        let payloads =
            aligned(stream.chunks(1472).enumerate().filter(|(index, _)| *index != 2).map(|(_, it)| it));
        assert_eq!(payloads.concat(), [&stream[..15 * PACKET], &stream[24 * PACKET..]].concat());
    }

    #[test]
    fn anything_else_is_left_alone() {
        let in_rtp =
            [&[0x80, MPEG_TS, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1][..], &stream()[..LARGEST_PAYLOAD]].concat();
        for datagram in [&in_rtp[..], &[7; 1200], &[SYNC; 20], &[]] {
            assert_eq!(TsAligner::default().align(datagram), None);
        }
    }
}
