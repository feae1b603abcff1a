//! The media packets that one stream has sent recently.

use core::ops::Range;
use core::time::Duration;

use airmend_media::{Label, Rtp};

use crate::fec::{BufferPool, Fingerprint, Kept, LARGEST_PROTECTED, PacketCache, SharedMedia, symbol};
use crate::io::Datagram;
use crate::policy::SentPacket;
use crate::ring::{self, MAX_SLOTS, Ring};
use crate::stream::sequence::{Aside, Fit, Numbers, Sequence, Stamp};
use crate::time::Time;
use crate::wire::StreamId;

/// The most odd packets that are kept while none bears another out. A restart is borne out by its second.
const MAX_ODD: usize = 8;

/// A media packet on its way through the sender.
#[derive(Clone, Copy)]
pub(crate) struct MediaPacket<'a> {
    pub at: Time,
    pub datagram: Datagram<'a>,
    /// The same datagram, if other senders have it too.
    pub shared: Option<&'a SharedMedia>,
    pub stream: StreamId,
    pub fingerprint: Fingerprint,
    /// Its header, if it belongs to a proven RTP stream.
    pub rtp: Option<Rtp<'a>>,
    pub label: Label,
    pub closes_block: Option<u16>,
}

/// Where a packet has gone among the numbers.
pub(crate) enum Place {
    At(u64),
    /// It is a copy, or does not fit the stream as far as that is known.
    Nowhere,
    /// It bears out an earlier one that did not fit, so the camera has started again. The history is now of that run.
    Restart(u64),
}

/// A packet with all that is kept of it.
#[derive(Debug)]
struct Entry {
    sent: SentPacket,
    /// Nothing if it is too large to protect.
    symbol: Option<Kept>,
}

impl Entry {
    fn new(packet: &MediaPacket<'_>, offset: u64, pool: &mut BufferPool) -> Self {
        let MediaPacket { at, datagram, fingerprint, label, closes_block, .. } = *packet;
        let len = datagram.bytes.len();
        let hole = hole(at, datagram.class);
        let sent = SentPacket { fingerprint: Some(fingerprint), len, label, closes_block, offset, ..hole };
        let keep = || match packet.shared {
            Some(shared) => pool.share(shared),
            None => pool.wrap(datagram.bytes, fingerprint).into(),
        };
        Self { sent, symbol: (len <= LARGEST_PROTECTED).then(keep) }
    }

    fn recycle(self, pool: &mut BufferPool) {
        if let Some(symbol) = self.symbol {
            pool.recycle(symbol);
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
    sequence: Sequence<Entry>,
}

impl Numbers for SendHistory {
    fn known(&self) -> Range<u64> {
        self.sent.first()..self.sent.end()
    }

    fn is_young(&self) -> bool {
        !self.trimmed
    }

    fn fingerprint(&self, number: u64) -> Option<Fingerprint> {
        self.sent.get(number)?.fingerprint
    }
}

impl SendHistory {
    pub fn starting_at(first: u64) -> Self {
        Self {
            sent: Ring::starting_at(first),
            cache: PacketCache::starting_at(first),
            needed_from: None,
            trimmed: false,
            sequence: Sequence::default(),
        }
    }

    /// Numbers a packet by its RTP sequence number or, without one, by its turn, and keeps it.
    pub fn record(&mut self, packet: &MediaPacket<'_>, offset: u64, pool: &mut BufferPool) -> Place {
        let entry = Entry::new(packet, offset, pool);
        let Some(rtp) = &packet.rtp else {
            let number = self.sent.end();
            self.insert(number, entry, pool);
            return Place::At(number);
        };
        self.admit(Aside { stamp: Stamp::new(packet.at, rtp, packet.fingerprint), packet: entry }, pool)
    }

    /// Leaves a hole for an RTP packet that is shed. Returns the new holes, unless it does not move the stream on.
    pub fn skip(&mut self, packet: &MediaPacket<'_>) -> Option<Range<u64>> {
        let stamp = Stamp::new(packet.at, packet.rtp.as_ref()?, packet.fingerprint);
        let (number, end) = (stamp.number_in(self), self.sent.end());
        if number < end || self.sequence.fit(&stamp, self) == Fit::Odd {
            return None;
        }
        self.sent.extend_to(number + 1, || hole(packet.at, packet.datagram.class));
        Some(end..number + 1)
    }

    /// Gives all of its buffers back.
    pub fn close(&mut self, pool: &mut BufferPool) {
        self.forget_leaps(|_| true, pool);
        self.forget_odd(pool);
        self.cache.restart_at(0, pool);
    }

    /// Lets go of bytes that are older than `span` and no longer needed, and of numbers that are long past
    /// the receiver's `wait`.
    pub fn expire(&mut self, now: Time, span: Duration, wait: Duration, pool: &mut BufferPool) {
        let forgotten = now.before(ring::memory(span.max(wait)));
        while self.sent.len() > MAX_SLOTS || self.sent.front().is_some_and(|oldest| oldest.at < forgotten) {
            self.sent.pop_front();
            self.trimmed = true;
        }
        let stale = now.before(span);
        self.forget_leaps(|stamp| stamp.at < stale, pool);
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

    fn admit(&mut self, aside: Aside<Entry>, pool: &mut BufferPool) -> Place {
        let stamp = aside.stamp;
        let number = stamp.number_in(self);
        match self.sequence.fit(&stamp, self) {
            Fit::At(number) if self.fingerprint(number).is_none() => {
                if number >= self.sent.end() {
                    self.sequence.on_advance(&stamp, number);
                    self.forget_odd(pool);
                }
                self.insert(number, aside.packet, pool);
                self.place_leaps(pool);
                return Place::At(number);
            }
            Fit::At(_) | Fit::BeforeStart => aside.packet.recycle(pool),
            Fit::Leap => {
                self.sequence.keep_ahead(aside).into_iter().for_each(|oldest| oldest.packet.recycle(pool))
            }
            Fit::Odd if self.is_borrowed(number, &stamp) => self.insert(number, aside.packet, pool),
            Fit::Odd => return self.admit_odd(aside, pool),
        }
        Place::Nowhere
    }

    fn admit_odd(&mut self, aside: Aside<Entry>, pool: &mut BufferPool) -> Place {
        let may_be_restart = self.sequence.keep_odd(aside) && self.sequence.odd().len() <= MAX_ODD;
        if !may_be_restart {
            self.forget_odd(pool);
        }
        let Some(first) = self.sequence.restart() else { return Place::Nowhere };

        let odd = self.sequence.take_odd();
        self.close(pool);
        *self = Self::starting_at(first);
        for aside in odd {
            self.admit(aside, pool);
        }
        Place::Restart(first)
    }

    /// Whether this packet's number has been taken in advance by one of a payload type that has none of its own.
    fn is_borrowed(&self, number: u64, stamp: &Stamp) -> bool {
        let holder = self.cache.get(number).and_then(|cached| Rtp::parse(symbol::unwrap(cached)));
        self.sequence.is_numbered(stamp.payload_type)
            && holder.is_some_and(|holder| !self.sequence.is_numbered(holder.payload_type()))
    }

    /// Gives the packets from ahead their slots, once the stream has reached them.
    fn place_leaps(&mut self, pool: &mut BufferPool) {
        let end = self.sent.end();
        while let Some(leap) = self.sequence.take_ahead(|_, stamp| ring::widen16(stamp.sequence, end) < end) {
            let number = leap.stamp.number_in(self);
            if self.sent.get(number).is_some_and(|sent| !sent.is_present()) {
                self.insert(number, leap.packet, pool);
            } else {
                leap.packet.recycle(pool);
            }
        }
    }

    fn insert(&mut self, number: u64, Entry { sent, symbol }: Entry, pool: &mut BufferPool) {
        self.sent.extend_to(number + 1, || hole(sent.at, sent.class));
        // It keeps the hole's time, so that times never fall along the ring.
        let SentPacket { at, first_nacked, .. } = self.sent[number];
        self.sent[number] = SentPacket { at, first_nacked, ..sent };
        if let Some(symbol) = symbol {
            self.cache.put(number, symbol, pool);
        }
    }

    fn forget_leaps(&mut self, is_unwanted: impl Fn(&Stamp) -> bool, pool: &mut BufferPool) {
        while let Some(leap) = self.sequence.take_ahead(|_, stamp| is_unwanted(stamp)) {
            leap.packet.recycle(pool);
        }
    }

    fn forget_odd(&mut self, pool: &mut BufferPool) {
        for odd in self.sequence.take_odd() {
            odd.packet.recycle(pool);
        }
    }
}
