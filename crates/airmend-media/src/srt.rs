//! Recognises SRT (draft-sharabayko-srt, section 3), and finds the payload in it.

use crate::ts::Demuxer;

const HEADER: usize = 16;

/// Data packets in a row, with rising numbers and one socket id, that show a stream to be SRT.
const MATCHES_NEEDED: u8 = 3;

/// The sequence number may skip this far over lost packets.
const MAX_STEP: u32 = 15;

/// Whether a datagram is a caller's first handshake: a control packet of type 0 to no socket, of version 4.
pub fn is_srt_handshake(datagram: &[u8]) -> bool {
    matches!(datagram, [0x80, 0, 0, 0, _, _, _, _, _, _, _, _, 0, 0, 0, 0, 0, 0, 0, 4, rest @ ..] if rest.len() == 44)
}

#[derive(Clone, Debug, Default)]
pub(crate) struct SrtDetector {
    /// The fields of the latest datagram, read as if it were SRT.
    sequence: u32,
    socket_id: u32,
    matches: u8,
}

impl SrtDetector {
    pub fn is_detected(&self) -> bool {
        self.matches >= MATCHES_NEEDED
    }

    /// The payload inside SRT, or the datagram itself. SRT's control packets and retransmissions have none.
    pub fn unwrap<'a>(&mut self, datagram: &'a [u8]) -> Option<&'a [u8]> {
        let Some((header, payload)) = datagram.split_first_chunk::<HEADER>() else {
            return Some(datagram);
        };
        let [sequence, flags, _timestamp, socket_id] =
            core::array::from_fn(|word| u32::from_be_bytes(header.as_chunks().0[word]));
        let is_control = sequence >> 31 == 1;
        let is_retransmission = flags >> 26 & 1 == 1;
        let is_new_data = !is_control && !is_retransmission;
        if self.is_detected() {
            return is_new_data.then_some(payload);
        }
        if is_new_data {
            // In live mode each message is one packet, marked as both first and last.
            let is_whole_message = flags >> 30 == 3;
            let follows =
                (1..=MAX_STEP).contains(&sequence.wrapping_sub(self.sequence)) && socket_id == self.socket_id;
            let is_match = follows && is_whole_message && !Demuxer::fills(datagram);
            *self = Self { sequence, socket_id, matches: if is_match { self.matches + 1 } else { 0 } };
        }
        Some(datagram)
    }
}
