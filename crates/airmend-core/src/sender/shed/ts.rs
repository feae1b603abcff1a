//! Holds MPEG-TS as whole transport packets, and makes datagrams of what the editor leaves of them.

use alloc::vec::Vec;

use airmend_media::{TsEditor, TsLayout};

/// Regroups a stream whose datagrams end in the middle of packets, as ffmpeg's do unless it is told otherwise.
#[derive(Debug, Default)]
pub(super) struct Aligner {
    /// The start of a packet that a held datagram left unfinished.
    partial: Vec<u8>,
    /// Whether a datagram that has left did so, and the rest of the packet must therefore follow it.
    is_committed: bool,
}

impl Aligner {
    pub fn is_holding(&self) -> bool {
        !self.partial.is_empty()
    }

    pub fn must_forward(&self, layout: TsLayout) -> bool {
        self.is_committed && layout.head > 0
    }

    pub fn on_forwarded(&mut self, layout: TsLayout) {
        self.is_committed = layout.tail > 0;
    }

    /// Replaces what `out` held with the packets that end in this datagram.
    pub fn align(&mut self, datagram: &[u8], layout: TsLayout, out: &mut Vec<u8>) {
        let (head, rest) = datagram.split_at(layout.head);
        self.is_committed = false;
        self.partial.extend_from_slice(head);
        out.clear();
        if rest.is_empty() && layout.tail > 0 {
            return;
        }
        // If a datagram was lost before it came here, the halves do not make a packet.
        if self.partial.len() == TsEditor::PACKET {
            out.extend_from_slice(&self.partial);
        }
        let (whole, tail) = rest.split_at(rest.len() - layout.tail);
        out.extend_from_slice(whole);
        self.partial.clear();
        self.partial.extend_from_slice(tail);
    }
}

/// Cuts packets into datagrams no longer than the camera's own. It counts from the end, so that stuffing in front of
/// the camera's datagram leaves that as it was.
pub(super) fn datagrams(packets: &[u8], original_len: usize) -> impl Iterator<Item = &[u8]> {
    packets.rchunks((original_len / TsEditor::PACKET).max(1) * TsEditor::PACKET).rev()
}
