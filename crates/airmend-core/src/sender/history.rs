//! The sources that one stream has sent lately.

use core::time::Duration;

use airmend_media::{Label, Rtp};

use crate::Time;
use crate::ring::{self, MAX_JUMP, MAX_SLOTS, ORIGIN, Ring};
use crate::source::{Datagram, Fingerprint, LARGEST_PROTECTED};
use crate::store::{Shelf, Store};

/// How far before a young stream's first packet a reordered one may lie. It is `MAX_MISORDER` of RFC 3550.
const MAX_MISORDER: u64 = 100;

/// What a policy may know about one number of a stream.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sent {
    /// When it went by, or when a later one showed that it was absent.
    pub at: Time,
    /// Nothing if the source never reached the sender.
    pub fingerprint: Option<Fingerprint>,
    pub len: usize,
    pub class: u8,
    pub label: Label,
    /// The repair that was rationed for the block that it ends.
    pub closes_block: Option<u16>,
    /// When it was last sent again, and the counter of our next packet after that.
    pub resent: Option<(Time, u32)>,
}

impl Sent {
    pub fn is_present(&self) -> bool {
        self.fingerprint.is_some()
    }

    pub fn is_protected(&self) -> bool {
        self.is_present() && self.len <= LARGEST_PROTECTED
    }
}

/// A source as it goes by.
#[derive(Clone, Copy)]
pub(super) struct Passing<'a> {
    pub at: Time,
    pub source: Datagram<'a>,
    pub fingerprint: Fingerprint,
    /// Its header, if it belongs to a proven RTP stream.
    pub rtp: Option<Rtp<'a>>,
    pub label: Label,
    pub closes_block: Option<u16>,
}

/// Where an RTP sequence number falls.
pub(super) enum Place {
    At(u64),
    /// A copy of an earlier source, or one from before the stream's start.
    Nowhere,
    /// It does not belong to the stream as it was, so its sender has started again.
    Restart(u64),
}

#[derive(Debug)]
pub(super) struct History {
    pub sent: Ring<Sent>,
    pub shelf: Shelf,
    trimmed: bool,
}

impl History {
    pub fn starting_at(first: u64) -> Self {
        Self { sent: Ring::starting_at(first), shelf: Shelf::starting_at(first), trimmed: false }
    }

    pub fn place(&self, sequence: u16, fingerprint: Fingerprint) -> Place {
        let number = ring::widen16(sequence, self.sent.end());
        let restart = Place::Restart(ORIGIN + u64::from(sequence));
        match self.sent.get(number).map(|sent| sent.fingerprint) {
            Some(None) => Place::At(number),
            Some(Some(same)) if same == fingerprint => Place::Nowhere,
            Some(Some(_)) => restart,
            None if number >= self.sent.end() + MAX_JUMP => restart,
            None if number >= self.sent.end() => Place::At(number),
            None if !self.trimmed && number + MAX_MISORDER >= self.sent.first() => Place::Nowhere,
            None => restart,
        }
    }

    /// Adds holes up to `end`.
    pub fn extend_to(&mut self, end: u64, at: Time, class: u8) {
        self.sent.extend_to(end, || Sent {
            at,
            fingerprint: None,
            len: 0,
            class,
            label: Label::UNKNOWN,
            closes_block: None,
            resent: None,
        });
    }

    pub fn insert(&mut self, number: u64, passing: &Passing<'_>, store: &mut Store) {
        let Passing { at, source, fingerprint, label, closes_block, .. } = *passing;
        self.extend_to(number + 1, at, source.class);
        // A source that fills a hole keeps the hole's time, so that times never fall along the ring.
        let sent = &mut self.sent[number];
        *sent = Sent {
            fingerprint: Some(fingerprint),
            len: source.bytes.len(),
            class: source.class,
            label,
            closes_block,
            ..*sent
        };
        if source.bytes.len() <= LARGEST_PROTECTED {
            let symbol = store.wrap(source.bytes, fingerprint);
            self.shelf.put(number, symbol, store);
        }
    }

    /// Lets go of bytes that repair would reach too late, and of numbers that are long past.
    pub fn expire(&mut self, now: Time, latency: Duration, store: &mut Store) {
        let forgotten = now.before(ring::memory(latency));
        while self.sent.len() > MAX_SLOTS || self.sent.front().is_some_and(|oldest| oldest.at < forgotten) {
            self.sent.pop_front();
            self.trimmed = true;
        }
        let stale = now.before(latency);
        let mut keep = self.shelf.first().max(self.sent.first());
        while self.sent.get(keep).is_some_and(|sent| sent.at < stale || store.is_full()) {
            keep += 1;
            self.shelf.clear_before(keep, store);
        }
        self.shelf.clear_before(keep, store);
    }

    /// The first number that went by at this time or later.
    pub fn first_since(&self, time: Time) -> u64 {
        self.sent.partition_point(|sent| sent.at < time)
    }

    pub fn newest(&self) -> Option<&Sent> {
        self.sent.get(self.sent.end().wrapping_sub(1))
    }
}
