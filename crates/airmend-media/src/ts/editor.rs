//! Takes whole frames out of a transport stream, and leaves it valid.
//!
//! Only the video's packets go. A PCR that one of them carried stays, in a packet without payload, and so do
//! parameter sets, in a PES packet of their own.
//!
//! That leaves the continuity counter behind. Before the next frame, up to 15 packets of zero stuffing bring it level
//! again, so that all that follows keeps its exact bytes. Where there is no room for them, packets are renumbered.

use alloc::vec::Vec;

use super::packet::{HAS_ADAPTATION, HAS_PAYLOAD, Packet, UNIT_START, after_pes_header};
use super::salvage::Salvage;
use super::sync::{PACKET, SYNC_BYTE};
use crate::codec::Codec;

const HEADER: usize = 4;

/// The continuity counter has four bits.
const COUNTER_MASK: u8 = 0x0f;

/// The bytes of a PES header without timestamps, and those of them that its length field counts.
const PES_HEADER: usize = 9;
const PES_FLAGS: usize = 3;

/// Edits the packets of one transport stream, in their order.
#[derive(Clone, Debug, Default)]
pub struct TsEditor {
    /// How far the counter that is written lies behind the one that is read.
    lag: u8,
    /// The video's latest counter as it was read.
    counter: u8,
    /// The video's `stream_id`.
    stream_id: u8,
    is_dropping: bool,
    salvage: Salvage,
}

/// Some whole transport packets to edit.
#[derive(Clone, Copy, Debug)]
pub struct TsEdit<'a> {
    /// The packets.
    pub packets: &'a [u8],
    /// The video's packet identifier.
    pub video_pid: u16,
    /// The video's codec.
    pub codec: Codec,
    /// Whether the result may be longer, and so take further datagrams.
    pub may_grow: bool,
}

impl TsEditor {
    /// The length of a transport packet.
    pub const PACKET: usize = PACKET;

    /// Whether packets of frames that are kept would come out as they went in, and so need not pass through it.
    pub fn is_transparent(&self) -> bool {
        self.lag == 0 && !self.is_dropping
    }

    /// Appends what is left to `out`. `keeps_next` is asked once for each frame that starts.
    pub fn edit(&mut self, edit: TsEdit<'_>, mut keeps_next: impl FnMut() -> bool, out: &mut Vec<u8>) {
        let start = out.len();
        let mut has_seen_video = false;
        for (index, bytes) in edit.packets.as_chunks().0.iter().enumerate() {
            let packet = Packet(bytes);
            if packet.pid() != edit.video_pid {
                out.extend_from_slice(bytes);
                continue;
            }
            let is_first_of_video = !core::mem::replace(&mut has_seen_video, true);
            let Some(payload) = packet.payload() else {
                self.write_renumbered(packet, out);
                continue;
            };
            if packet.starts_unit() {
                self.stream_id = payload.get(3).copied().unwrap_or(self.stream_id);
                self.counter = packet.counter().wrapping_sub(1) & COUNTER_MASK;
                self.salvage.end_frame();
                self.write_salvaged(edit.video_pid, out);
                self.is_dropping = !keeps_next();
                let room = (index * PACKET).saturating_sub(out.len() - start);
                if !self.is_dropping && (edit.may_grow || usize::from(self.lag) * PACKET <= room) {
                    self.write_stuffing(edit.video_pid, out);
                }
                if is_first_of_video {
                    // What is new goes in front of tables and sound, so that the datagram may stay as it was.
                    out[start..].rotate_left(index * PACKET);
                }
            }
            if self.is_dropping {
                let stream = if packet.starts_unit() { after_pes_header(payload) } else { payload };
                self.drop_packet(packet, stream, edit.codec, out);
            } else {
                self.write_renumbered(packet, out);
            }
        }
        self.write_salvaged(edit.video_pid, out);
    }

    fn drop_packet(&mut self, packet: Packet<'_>, stream: &[u8], codec: Codec, out: &mut Vec<u8>) {
        // A packet may be sent twice, and then has the same counter.
        let advance = packet.counter().wrapping_sub(self.counter) & COUNTER_MASK;
        self.counter = packet.counter();
        self.lag = (self.lag + advance) & COUNTER_MASK;
        if advance > 0 {
            self.salvage.scan(codec, stream);
        }
        if let Some(fields) = packet.clock_fields() {
            self.write_packet(packet.pid(), false, &fields, &[], out);
        }
    }

    fn write_renumbered(&self, packet: Packet<'_>, out: &mut Vec<u8>) {
        let mut bytes = *packet.0;
        bytes[3] = bytes[3] & !COUNTER_MASK | packet.counter().wrapping_sub(self.lag) & COUNTER_MASK;
        out.extend_from_slice(&bytes);
    }

    /// Decoders skip zero bytes before a start code.
    fn write_stuffing(&mut self, pid: u16, out: &mut Vec<u8>) {
        while self.lag > 0 {
            self.write_pes(pid, &[0], out);
        }
    }

    fn write_salvaged(&mut self, pid: u16, out: &mut Vec<u8>) {
        if !self.salvage.found.is_empty() {
            let units = core::mem::take(&mut self.salvage.found);
            self.write_pes(pid, &units, out);
        }
    }

    fn write_pes(&mut self, pid: u16, stream: &[u8], out: &mut Vec<u8>) {
        let [high, low] = ((PES_FLAGS + stream.len()) as u16).to_be_bytes();
        let header: [u8; PES_HEADER] = [0, 0, 1, self.stream_id, high, low, 0x80, 0, 0];
        let pes = [&header, stream].concat();
        for (index, payload) in pes.chunks(PACKET - HEADER).enumerate() {
            self.lag = self.lag.wrapping_sub(1) & COUNTER_MASK;
            self.write_packet(pid, index == 0, &[0], payload, out);
        }
    }

    /// The adaptation field fills what the payload leaves, with as much of `fields` as fits and then stuffing.
    fn write_packet(&self, pid: u16, starts_unit: bool, fields: &[u8], payload: &[u8], out: &mut Vec<u8>) {
        let [high, low] = pid.to_be_bytes();
        let counter = self.counter.wrapping_sub(self.lag) & COUNTER_MASK;
        let mut bytes = [0xff; PACKET];
        bytes[..HEADER].copy_from_slice(&[SYNC_BYTE, high, low, counter]);
        if starts_unit {
            bytes[1] |= UNIT_START;
        }
        if let Some(adaptation_len) = (PACKET - HEADER - payload.len()).checked_sub(1) {
            bytes[3] |= HAS_ADAPTATION;
            bytes[HEADER] = adaptation_len as u8;
            bytes[HEADER + 1..][..fields.len()].copy_from_slice(fields);
        }
        if !payload.is_empty() {
            bytes[3] |= HAS_PAYLOAD;
            bytes[PACKET - payload.len()..].copy_from_slice(payload);
        }
        out.extend_from_slice(&bytes);
    }
}
