//! The media packets that one stream has sent recently.

use core::time::Duration;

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
pub(super) struct MediaPacket<'a> {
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
pub(super) enum Place {
    At(u64),
    /// A copy of an earlier packet, or one from before the stream's start.
    Nowhere,
    /// It does not belong to the stream as it was, so its sender has started again.
    Restart(u64),
}

#[derive(Debug)]
pub(super) struct SendHistory {
    pub sent: Ring<SentPacket>,
    pub cache: PacketCache,
    /// The receiver needs no number before this. Nothing if packets are of no use after their own deadline.
    pub needed_from: Option<u64>,
    trimmed: bool,
    /// The sequence number of the latest packet, if that did not fit the stream.
    odd: Option<u16>,
}

impl SendHistory {
    pub fn starting_at(first: u64) -> Self {
        Self {
            sent: Ring::starting_at(first),
            cache: PacketCache::starting_at(first),
            needed_from: None,
            trimmed: false,
            odd: None,
        }
    }

    /// As [`place`](Self::place), but a leap or a restart must be borne out by the next packet (RFC 3550, appendix A.1).
    /// So one odd packet does not cost the stream its history.
    pub fn confirm_place(&mut self, packet: &MediaPacket<'_>) -> Place {
        let place = self.place(packet);
        let is_odd = match place {
            Place::At(number) => number >= self.sent.end() + MAX_LEAP,
            Place::Nowhere => false,
            Place::Restart(_) => true,
        };
        let sequence = packet.rtp.map(|rtp| rtp.sequence()).filter(|_| is_odd);
        let earlier = core::mem::replace(&mut self.odd, sequence);
        match (sequence, earlier) {
            (Some(sequence), Some(earlier)) if Rtp::are_close(sequence, earlier) => place,
            (Some(_), _) => Place::Nowhere,
            (None, _) => place,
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
        self.sent.extend_to(end, || SentPacket {
            at,
            fingerprint: None,
            len: 0,
            class,
            label: Label::UNKNOWN,
            closes_block: None,
            offset: 0,
            first_nacked: None,
            resent: None,
            announced: None,
        });
    }

    pub fn insert(&mut self, number: u64, packet: &MediaPacket<'_>, offset: u64, pool: &mut BufferPool) {
        let MediaPacket { at, datagram, fingerprint, label, closes_block, .. } = *packet;
        self.extend_to(number + 1, at, datagram.class);
        // A packet that fills a hole keeps the hole's time, so that times never fall along the ring.
        let sent = &mut self.sent[number];
        *sent = SentPacket {
            fingerprint: Some(fingerprint),
            len: datagram.bytes.len(),
            class: datagram.class,
            label,
            closes_block,
            offset,
            ..*sent
        };
        if datagram.bytes.len() <= LARGEST_PROTECTED {
            self.cache.put(number, pool.wrap(datagram.bytes, fingerprint), pool);
        }
    }

    /// Lets go of bytes that are older than `span` and no longer needed, and of numbers that are long past.
    pub fn expire(&mut self, now: Time, span: Duration, pool: &mut BufferPool) {
        let forgotten = now.before(ring::memory(span));
        while self.sent.len() > MAX_SLOTS || self.sent.front().is_some_and(|oldest| oldest.at < forgotten) {
            self.sent.pop_front();
            self.trimmed = true;
        }
        let stale = now.before(span);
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
}
