//! The media packets that one stream has sent recently.

use core::time::Duration;

use airmend_gf::Symbol;
use airmend_media::{Label, Rtp};

use crate::fec::{BufferPool, Fingerprint, LARGEST_PROTECTED, PacketCache, symbol};
use crate::io::Datagram;
use crate::policy::SentPacket;
use crate::ring::{self, MAX_JUMP, MAX_LEAP, MAX_SLOTS, ORIGIN, Ring};
use crate::time::Time;
use crate::wire::StreamId;

/// How far before a young stream's first packet a reordered one may lie. It is `MAX_MISORDER` of RFC 3550.
const MAX_MISORDER: u64 = 100;

/// A media packet on its way through the sender.
#[derive(Clone, Copy)]
pub(crate) struct MediaPacket<'a> {
    pub at: Time,
    pub datagram: Datagram<'a>,
    pub stream: StreamId,
    pub fingerprint: Fingerprint,
    /// Its header, if it belongs to a proven RTP stream.
    pub rtp: Option<Rtp<'a>>,
    pub label: Label,
    pub closes_block: Option<u16>,
}

/// Where a packet falls among the numbers.
pub(crate) enum Place {
    At(u64),
    /// A copy of an earlier packet, or one from before the stream's start.
    Nowhere,
    /// Far ahead, and not yet borne out.
    Leap(u64),
    /// It does not belong to the stream as it was, so its sender has started again.
    Restart(u64),
}

/// A packet with all that is kept of it.
#[derive(Debug)]
struct Entry {
    number: u64,
    sent: SentPacket,
    /// Nothing if it is too large to protect.
    symbol: Option<Symbol>,
}

impl Entry {
    fn new(number: u64, packet: &MediaPacket<'_>, offset: u64, pool: &mut BufferPool) -> Self {
        let MediaPacket { at, datagram, fingerprint, label, closes_block, .. } = *packet;
        let len = datagram.bytes.len();
        let hole = hole(at, datagram.class);
        let sent = SentPacket { fingerprint: Some(fingerprint), len, label, closes_block, offset, ..hole };
        Self {
            number,
            sent,
            symbol: (len <= LARGEST_PROTECTED).then(|| pool.wrap(datagram.bytes, fingerprint)),
        }
    }
}

fn hole(at: Time, class: u8) -> SentPacket {
    SentPacket {
        at,
        fingerprint: None,
        len: 0,
        class,
        label: Label::UNKNOWN,
        closes_block: None,
        offset: 0,
        first_nacked: None,
        straggles_until: None,
        resent: None,
        announced: None,
    }
}

#[derive(Debug)]
pub(crate) struct SendHistory {
    pub sent: Ring<SentPacket>,
    pub cache: PacketCache,
    /// The receiver needs no number before this. Nothing if packets are of no use after their own deadline.
    pub needed_from: Option<u64>,
    trimmed: bool,
    /// The sequence number of the latest packet, if that would restart the stream.
    odd: Option<u16>,
    /// A packet from far ahead, until the stream bears it out.
    leap: Option<Entry>,
}

impl SendHistory {
    pub fn starting_at(first: u64) -> Self {
        Self {
            sent: Ring::starting_at(first),
            cache: PacketCache::starting_at(first),
            needed_from: None,
            trimmed: false,
            odd: None,
            leap: None,
        }
    }

    /// As [`place`](Self::place), but a restart must be borne out by the next packet (RFC 3550, appendix A.1), and a leap
    /// by any later one. So one odd packet does not cost the stream its history.
    pub fn confirm_place(&mut self, packet: &MediaPacket<'_>) -> Place {
        let is_close = |number: u64, other: u16| Rtp::are_close(number as u16, other);
        let odd = self.odd.take();
        let leap = self.leap.as_ref().map(|leap| leap.number as u16);
        match self.place(packet) {
            Place::At(number)
                if number >= self.sent.end() + MAX_LEAP
                    && !leap.is_some_and(|leap| is_close(number, leap)) =>
            {
                Place::Leap(number)
            }
            Place::Restart(number) if !odd.is_some_and(|odd| is_close(number, odd)) => {
                self.odd = Some(number as u16);
                Place::Nowhere
            }
            place => place,
        }
    }

    pub fn place(&self, packet: &MediaPacket<'_>) -> Place {
        let Some(sequence) = packet.rtp.map(|rtp| rtp.sequence()) else { return Place::At(self.sent.end()) };
        let number = ring::widen16(sequence, self.sent.end());
        let restart = Place::Restart(ORIGIN + u64::from(sequence));
        match self.sent.get(number).map(|sent| sent.fingerprint) {
            Some(None) => Place::At(number),
            Some(Some(same)) if same == packet.fingerprint => Place::Nowhere,
            Some(Some(_)) => restart,
            None if number >= self.sent.end() + MAX_JUMP => restart,
            None if number >= self.sent.end() => Place::At(number),
            None if !self.trimmed && number + MAX_MISORDER >= self.sent.first() => Place::Nowhere,
            None => restart,
        }
    }

    /// Adds holes up to `end`.
    pub fn extend_to(&mut self, end: u64, at: Time, class: u8) {
        self.sent.extend_to(end, || hole(at, class));
    }

    pub fn insert(&mut self, number: u64, packet: &MediaPacket<'_>, offset: u64, pool: &mut BufferPool) {
        self.extend_to(number + 1, packet.at, packet.datagram.class);
        self.fill(Entry::new(number, packet, offset, pool), pool);
        let is_open = |number| self.sent.get(number).is_some_and(|sent| !sent.is_present());
        if let Some(leap) = self.leap.take_if(|leap| is_open(leap.number)) {
            self.fill(leap, pool);
        }
    }

    /// Keeps a packet aside, so that it can be repaired if its number turns out to be true.
    pub fn hold_leap(&mut self, number: u64, packet: &MediaPacket<'_>, offset: u64, pool: &mut BufferPool) {
        self.forget_leap(pool);
        self.leap = Some(Entry::new(number, packet, offset, pool));
    }

    /// Gives all of its buffers back.
    pub fn close(&mut self, pool: &mut BufferPool) {
        self.forget_leap(pool);
        self.cache.restart_at(0, pool);
    }

    /// Lets go of bytes that are older than `span` and no longer needed, and of numbers that are long past.
    pub fn expire(&mut self, now: Time, span: Duration, pool: &mut BufferPool) {
        let forgotten = now.before(ring::memory(span));
        while self.sent.len() > MAX_SLOTS || self.sent.front().is_some_and(|oldest| oldest.at < forgotten) {
            self.sent.pop_front();
            self.trimmed = true;
        }
        let stale = now.before(span);
        if self.leap.as_ref().is_some_and(|leap| leap.sent.at < stale) {
            self.forget_leap(pool);
        }
        let mut keep = self.cache.first().max(self.sent.first());
        let needed_from = self.needed_from.unwrap_or(u64::MAX);
        while self.sent.get(keep).is_some_and(|sent| sent.at < stale && keep < needed_from || pool.is_full())
        {
            keep += 1;
            self.cache.clear_before(keep, pool);
        }
        self.cache.clear_before(keep, pool);
    }

    /// The newest cached packet with this content, and when it left.
    pub fn find(&self, fingerprint: Fingerprint) -> Option<(Time, Datagram<'_>)> {
        let mut cached = self.sent.range(self.cache.first()..self.sent.end());
        let (number, sent) = cached.rfind(|(_, sent)| sent.fingerprint == Some(fingerprint))?;
        Some((sent.at, Datagram { bytes: symbol::unwrap(self.cache.get(number)?), class: sent.class }))
    }

    /// The first number that left at this time or later.
    pub fn first_since(&self, time: Time) -> u64 {
        self.sent.partition_point(|sent| sent.at < time)
    }

    /// The fingerprints of its packets, newest first.
    pub fn fingerprints(&self) -> impl Iterator<Item = Fingerprint> {
        self.sent.range(0..u64::MAX).rev().filter_map(|(_, sent)| sent.fingerprint)
    }

    pub fn newest(&self) -> Option<&SentPacket> {
        self.sent.get(self.sent.end().wrapping_sub(1))
    }

    fn fill(&mut self, Entry { number, sent, symbol }: Entry, pool: &mut BufferPool) {
        // It keeps the hole's time, so that times never fall along the ring.
        let SentPacket { at, first_nacked, .. } = self.sent[number];
        self.sent[number] = SentPacket { at, first_nacked, ..sent };
        if let Some(symbol) = symbol {
            self.cache.put(number, symbol, pool);
        }
    }

    fn forget_leap(&mut self, pool: &mut BufferPool) {
        if let Some(symbol) = self.leap.take().and_then(|leap| leap.symbol) {
            pool.recycle(symbol);
        }
    }
}
