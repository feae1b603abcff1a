//! A media packet that waits in the sender.

use alloc::vec::Vec;

use airmend_media::{Label, Rtp};

use crate::fec::{self, Fingerprint, SharedMedia};
use crate::io::Datagram;
use crate::stream::outbound::history::MediaPacket;
use crate::time::Time;
use crate::wire::StreamId;

/// Buffers up to this size, which is above any Ethernet payload, are used again.
const MAX_RECYCLED: usize = 2048;

/// Past either limit, a queue holds nothing back any longer.
const MAX_PACKETS: usize = 8192;
const MAX_BYTES: usize = 16 << 20;

pub(super) fn is_overfull(packets: usize, bytes: usize) -> bool {
    packets > MAX_PACKETS || bytes > MAX_BYTES
}

#[derive(Clone, Debug)]
pub(super) struct QueuedPacket {
    pub is_shed: bool,
    pub class: u8,
    pub label: Label,
    pub closes_block: Option<u16>,
    pub is_video: bool,
    pub arrived: Time,
    /// It has bytes of its own only if it has nothing to share.
    shared: Option<SharedMedia>,
    bytes: Vec<u8>,
    pub stream: StreamId,
    fingerprint: Fingerprint,
}

impl QueuedPacket {
    pub fn bytes(&self) -> &[u8] {
        self.shared.as_ref().map_or(&self.bytes, |shared| shared.datagram().bytes)
    }

    pub fn rewrite(&mut self, bytes: &[u8]) {
        if bytes == self.bytes() {
            return;
        }
        self.shared = None;
        self.bytes.clear();
        self.bytes.extend_from_slice(bytes);
        self.fingerprint = fec::fingerprint(bytes);
    }

    pub fn leaving_at(&self, at: Time) -> MediaPacket<'_> {
        let Self { stream, fingerprint, label, closes_block, class, .. } = *self;
        let rtp = Rtp::parse(self.bytes()).filter(|_| !stream.is_announced());
        let datagram = Datagram { bytes: self.bytes(), class };
        MediaPacket {
            at,
            datagram,
            shared: self.shared.as_ref(),
            stream,
            fingerprint,
            rtp,
            label,
            closes_block,
        }
    }
}

/// The buffers of packets that have left.
#[derive(Debug, Default)]
pub(super) struct SpareBuffers(Vec<Vec<u8>>);

impl SpareBuffers {
    pub fn copy(&mut self, packet: &MediaPacket<'_>) -> QueuedPacket {
        let mut bytes = self.0.pop().unwrap_or_default();
        if packet.shared.is_none() {
            bytes.extend_from_slice(packet.datagram.bytes);
        }
        QueuedPacket {
            is_shed: false,
            class: packet.datagram.class,
            label: packet.label,
            closes_block: None,
            is_video: false,
            arrived: packet.at,
            shared: packet.shared.cloned(),
            bytes,
            stream: packet.stream,
            fingerprint: packet.fingerprint,
        }
    }

    pub fn recycle(&mut self, mut packet: QueuedPacket) {
        if packet.bytes.capacity() <= MAX_RECYCLED && self.0.len() < MAX_PACKETS {
            packet.bytes.clear();
            self.0.push(packet.bytes);
        }
    }
}
