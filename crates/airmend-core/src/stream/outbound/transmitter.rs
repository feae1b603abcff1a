//! Writes what a sender adds to its media, within the MTU and the overhead cap.

use airmend_gf::{Kernel, Symbol};

use super::token_bucket::TokenBucket;
use crate::config::SenderConfig;
use crate::fec::{Fragment, LARGEST_PROTECTED, PacketCache, RepairSymbol, Window};
use crate::io::{Datagram, ECN_BITS, TransmitKind};
use crate::link::tunnel::TunnelSender;
use crate::queue::TransmitQueue;
use crate::stats::SenderStats;
use crate::time::Time;
use crate::wire::{Chunk, Framing, PacketWriter, Role, Start, StreamId};

/// A repair chunk's own fields, at their longest but for the mask of skipped symbols.
const REPAIR_FIELDS: usize = 19;

/// The kernels work best on this many outputs at once.
const ENCODE_BATCH: usize = 4;

#[derive(Debug)]
pub(crate) struct Transmitter {
    pub queue: TransmitQueue,
    pub stats: SenderStats,
    writer: PacketWriter,
    bucket: TokenBucket,
    kernel: Kernel,
    scratch: [Symbol; ENCODE_BATCH],
    now: Time,
    last_sent: Time,
    /// Probes and announcements take the class of the media that they are about, since they must not overtake it.
    class: u8,
    /// The DSCP for what fills gaps, if it has one of its own.
    repair_mark: Option<u8>,
    /// The share of the bucket that the stream being served must leave.
    cap_floor: f64,
    ip_header: usize,
    /// The counter of the latest packet to say where streams start.
    starts_sent_in: Option<u32>,
}

impl Transmitter {
    pub fn new(session: u32, config: &SenderConfig) -> Self {
        let SenderConfig { flow, mtu, ipv6, .. } = *config;
        // Agent packets leave room for an envelope, and so are never cut in two.
        let mtu = mtu - TunnelSender::growth(config);
        let framing = Framing { from: Role::Sender, session, flow, key: config.key.clone(), mtu, ipv6 };
        Self {
            queue: TransmitQueue::default(),
            stats: SenderStats::default(),
            writer: PacketWriter::new(framing),
            bucket: TokenBucket::new(config.max_overhead),
            kernel: Kernel::best(),
            scratch: Default::default(),
            now: Time::ZERO,
            last_sent: Time::ZERO,
            class: 0,
            repair_mark: config.marks.repair,
            cap_floor: 0.0,
            starts_sent_in: None,
            ip_header: config.header_bytes(),
        }
    }

    /// Sets the time for what is sent next.
    pub fn advance(&mut self, now: Time) {
        self.now = now;
        self.bucket.advance(now);
    }

    pub fn set_class(&mut self, class: u8) {
        self.class = class & !ECN_BITS;
    }

    pub fn set_cap_floor(&mut self, share: f64) {
        self.cap_floor = share;
    }

    pub fn set_mtu(&mut self, mtu: usize) {
        self.writer.set_mtu(mtu);
    }

    /// When the latest agent packet left.
    pub fn last_sent(&self) -> Time {
        self.last_sent
    }

    /// The most bytes of chunks in one packet.
    pub fn capacity(&self) -> usize {
        self.writer.capacity()
    }

    /// The counter of the next agent packet to leave.
    pub fn counter(&self) -> u32 {
        self.writer.counter()
    }

    /// The share of the overhead cap's bucket that is unspent.
    pub fn reserve(&self) -> f64 {
        self.bucket.fill()
    }

    /// Accounts for a media packet that has left, which earns repair its share.
    pub fn on_media_sent(&mut self, now: Time, media: Datagram<'_>) {
        if media.bytes.len() > LARGEST_PROTECTED {
            self.stats.too_large += 1;
        }
        self.bucket.earn(now, media.bytes.len() + self.ip_header);
    }

    /// Sends a media packet that was held.
    pub fn send_media(&mut self, now: Time, channel: u8, media: Datagram<'_>) {
        self.queue.push_in(channel, TransmitKind::Media, media);
        self.on_media_sent(now, media);
    }

    /// Sends a media packet again as it is.
    pub fn retransmit(&mut self, channel: u8, media: Datagram<'_>) {
        let cost = media.bytes.len() + self.ip_header;
        if cost > self.repair_allowance() {
            self.stats.capped += 1;
            return;
        }
        self.stats.resent += 1;
        self.charge(cost);
        self.queue.push_repair(channel, TransmitKind::Retransmission, marked(media, self.repair_mark));
    }

    /// Adds a chunk to the packet being written, or to a new one. Past the cap it is dropped.
    pub fn send_control(&mut self, chunk: &Chunk<'_>) {
        if !self.writer.push(chunk, self.bucket.balance()) {
            self.flush();
            _ = self.writer.push(chunk, self.bucket.balance());
        }
    }

    /// Says where these streams start, once in a packet.
    pub fn send_starts(&mut self, starts: &[Start]) {
        if !starts.is_empty() && self.starts_sent_in != Some(self.counter()) {
            for &start in starts {
                self.send_control(&Chunk::Start(start));
            }
            self.starts_sent_in = Some(self.counter());
        }
    }

    /// Sends `count` symbols, from `first_row` on, over a window whose members are all in the cache.
    pub fn send_repair(
        &mut self,
        stream: StreamId,
        window: Window,
        first_row: u8,
        count: usize,
        cache: &PacketCache,
    ) {
        let sources =
            || window.members().filter_map(|member| Some((member.column, cache.get(member.number)?)));
        let len = sources().map(|(_, symbol)| symbol.as_bytes().len()).max().unwrap_or(0);
        let mask = if window.skip == 0 { 0 } else { window.count.div_ceil(8).into() };
        let fields = REPAIR_FIELDS + mask;
        let fragments = len.div_ceil(self.capacity() - fields);
        let cost = len + fragments * (fields + self.writer.overhead());
        let affordable = count.min(self.repair_allowance() / cost.max(1));
        self.stats.capped += (count - affordable) as u64;
        self.stats.repair_symbols += affordable as u64;

        let mut scratch = core::mem::take(&mut self.scratch);
        let mut row = first_row;
        for done in (0..affordable).step_by(ENCODE_BATCH) {
            let batch = &mut scratch[..ENCODE_BATCH.min(affordable - done)];
            airmend_gf::encode(self.kernel, row, sources(), batch);
            for symbol in batch.iter() {
                for index in 0..fragments as u8 {
                    let fragment = Fragment { index, count: fragments as u8, total: len as u16 };
                    let bytes = &symbol.as_bytes()[fragment.range()];
                    self.send_control(&Chunk::Repair(stream, RepairSymbol { window, row, fragment, bytes }));
                    // One symbol to a packet: two would be lost together.
                    self.finish_packet(true);
                }
                row = row.wrapping_add(1);
            }
        }
        self.scratch = scratch;
    }

    /// Whether the cap has room for standard parity of this length. If not, it is counted as held back.
    pub fn admit_parity(&mut self, len: usize) -> bool {
        let fits = len + self.ip_header <= self.bucket.balance();
        if !fits {
            self.stats.capped += 1;
        }
        fits
    }

    /// Sends a packet of standard parity. It cannot be cut to fit, so one past the MTU is only counted.
    pub fn send_parity(&mut self, port_offset: u16, parity: Datagram<'_>, mtu: usize) {
        let cost = parity.bytes.len() + self.ip_header;
        if cost > mtu {
            self.stats.oversized += 1;
        }
        self.stats.repair_symbols += 1;
        self.charge(cost);
        self.queue.push(TransmitKind::Parity { port_offset }, None, parity);
    }

    /// Sends RIST's RTCP, which is far below the least that the cap allows.
    pub fn send_rtcp(&mut self, bytes: &[u8]) {
        self.charge(bytes.len() + self.ip_header);
        self.queue.push(TransmitKind::Rtcp, None, Datagram { bytes, class: self.class });
    }

    /// Ends the packet being written.
    pub fn flush(&mut self) {
        self.finish_packet(false);
    }

    fn finish_packet(&mut self, holds_symbol: bool) {
        let cost = self.writer.cost();
        let Some(bytes) = self.writer.finish(self.now) else { return };
        let packet = Datagram { bytes, class: self.class };
        if holds_symbol {
            self.queue.push_repair(0, TransmitKind::Repair, marked(packet, self.repair_mark));
        } else {
            self.queue.push(TransmitKind::Repair, None, packet);
        }
        self.last_sent = self.now;
        self.charge(cost);
    }

    fn repair_allowance(&self) -> usize {
        self.bucket.repair_allowance(self.cap_floor).saturating_sub(self.writer.cost())
    }

    fn charge(&mut self, bytes: usize) {
        self.bucket.spend(bytes);
        self.stats.added_packets += 1;
        self.stats.added_bytes += bytes as u64;
    }
}

fn marked(repair: Datagram<'_>, dscp: Option<u8>) -> Datagram<'_> {
    Datagram { class: dscp.map_or(repair.class, |dscp| dscp << 2), ..repair }
}
