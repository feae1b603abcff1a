//! Puts one stream's numbered packets in order, recovers the missing ones, and releases them on time.

use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use airmend_gf::{Decoder, Kernel, Symbol, Term, coefficient};

use super::context::Context;
use super::frame_watch::{FrameWatch, Missing};
use super::nack::{self, Bitmap, NackScheduler, Undelivered};
use super::requested::Requested;
use super::slot::{Arrival, Slot, SlotState};
use crate::fec::{BufferPool, Fingerprint, PacketCache, Reassembler, RepairSymbol, Window, symbol};
use crate::io::Datagram;
use crate::ring::{self, MAX_SLOTS, Ring};
use crate::stream::sequence::{MAX_JUMP, Numbers};
use crate::tally::Outcome;
use crate::time::{Time, earliest, is_due};
use crate::watch::Departure;
use crate::wire::{Arrivals, GapCause, Nack, StreamId, write_steps};

/// The most arrivals in one report, so that it fits the smallest MTU. A faster stream has only its newest reported.
const MAX_ARRIVALS: u64 = 400;

/// The members of a group all see the same queue, so each tells of only its newest.
const MAX_GROUP_ARRIVALS: u64 = 24;

/// A packet that the decoder has solved for.
pub(crate) struct Recovered {
    pub number: u64,
    pub symbol: Symbol,
    pub fingerprint: Fingerprint,
}

/// A frame that needs no earlier one, so that it is not kept waiting for them.
#[derive(Debug)]
struct KeyFrame {
    first: u64,
    /// Its numbers from the first that is still missing.
    lacking: Range<u64>,
    /// When the gaps before it are given up, if it is whole by then.
    due: Time,
}

#[derive(Debug)]
pub(crate) struct ReorderBuffer {
    pub id: StreamId,
    pub slots: Ring<Slot>,
    pub cache: PacketCache,
    /// The next number to release.
    pub next: u64,
    /// One past the newest packet in hand. No gap is given up unless a packet waits behind it, so word of
    /// numbers that never come does no harm.
    pub front: u64,
    /// Gaps before this are given up at once, since a later packet has been delivered or needs none of them.
    pub skip_to: u64,
    /// Whether its first slots have been forgotten.
    is_trimmed: bool,
    pub nacks: NackScheduler,
    pub requested: Requested,
    key_frame: Option<KeyFrame>,
    decoder: Decoder,
    reassembler: Reassembler,
    solved: Symbol,
    /// Recovered packets take the class of the latest one that arrived.
    class: u8,
    loss_run: u32,
    newest_lost: Option<u64>,
    /// The arrivals of numbers before this have been reported.
    reported_to: u64,
    frames: FrameWatch,
}

impl Numbers for ReorderBuffer {
    fn known(&self) -> Range<u64> {
        self.slots.first()..self.slots.end()
    }

    fn is_young(&self) -> bool {
        !self.is_trimmed
    }

    fn fingerprint(&self, number: u64) -> Option<Fingerprint> {
        self.slots.get(number)?.fingerprint
    }
}

impl ReorderBuffer {
    pub fn starting_at(id: StreamId, first: u64) -> Self {
        Self {
            id,
            slots: Ring::starting_at(first),
            cache: PacketCache::starting_at(first),
            next: first,
            front: first,
            skip_to: first,
            is_trimmed: false,
            nacks: NackScheduler::default(),
            requested: Requested::default(),
            key_frame: None,
            decoder: Decoder::new(Kernel::best()),
            reassembler: Reassembler::default(),
            solved: Symbol::new(),
            class: 0,
            loss_run: 0,
            newest_lost: None,
            reported_to: first,
            frames: FrameWatch::new(),
        }
    }

    pub fn restart_at(&mut self, first: u64, pool: &mut BufferPool) {
        self.cache.restart_at(first, pool);
        *self = Self::starting_at(self.id, first);
    }

    /// Whether it holds a packet or lacks one.
    pub fn is_waiting(&self) -> bool {
        self.next < self.slots.end()
    }

    pub fn widen(&self, number: u32) -> u64 {
        self.id.widen(number, self.front)
    }

    pub fn widen_range(&self, first: u32, count: u16) -> Range<u64> {
        let first = self.widen(first);
        first..first + u64::from(count)
    }

    /// Learns that all numbers before `end` exist, and plans to NACK the new ones, no sooner than `min_wait` from now.
    /// Returns false if that is too far ahead to believe.
    pub fn extend_to(&mut self, end: u64, min_wait: Duration, context: &mut Context) -> bool {
        // Announced numbers are a session's own, so no restart can make them jump.
        let reach = if self.id.is_announced() { MAX_SLOTS } else { MAX_JUMP };
        let is_believed = end <= self.front + reach;
        if is_believed {
            self.open_gap_to(end, min_wait, context);
        }
        is_believed
    }

    fn open_gap_to(&mut self, end: u64, min_wait: Duration, context: &mut Context) {
        if end > self.slots.end() {
            context.watch.counts.known += end - self.slots.end();
            let nack_at = self.nacks.schedule(min_wait, context);
            self.slots.extend_to(end, || Slot::missing(context.now, nack_at));
        }
    }

    /// Takes in a packet that arrived. One that had been NACKed counts as recovered.
    pub fn insert_arrived(&mut self, number: u64, arrival: Arrival, context: &mut Context) {
        let outcome = match self.slots.get(number) {
            Some(slot) => {
                // Announced numbers follow the order in which the camera sent.
                let behind = if self.id.is_announced() { 0 } else { self.front.saturating_sub(number) };
                self.nacks.on_known_arrived(number, behind, slot, arrival.at, context)
            }
            None => Outcome::Arrived,
        };
        self.insert(number, arrival, SlotState::Held(outcome), context);
    }

    /// Takes in a packet that was decoded, or copied from an identical one.
    pub fn insert_recovered(&mut self, recovered: Recovered, context: &mut Context) {
        let Recovered { number, symbol, fingerprint } = recovered;
        let at = context.now;
        let arrival =
            Arrival { symbol, fingerprint, at, held_since: at, class: self.class, order: Arrival::RECOVERED };
        self.insert(number, arrival, SlotState::Held(Outcome::Recovered), context);
    }

    /// Fills a slot, which must not be too far ahead. A packet that comes after its turn may still help to decode.
    pub fn insert(&mut self, number: u64, arrival: Arrival, state: SlotState, context: &mut Context) {
        self.class = arrival.class;
        if arrival.order != Arrival::RECOVERED {
            self.nacks.on_arrived(number, arrival.at, context);
        }
        self.open_gap_to(number, Duration::ZERO, context);
        context.watch.counts.known += u64::from(number == self.slots.end());
        self.slots.extend_to(number + 1, || Slot::missing(context.now, context.now));

        let slot = &mut self.slots[number];
        let is_undelivered = state != SlotState::Delivered;
        if slot.is_open() && number < self.skip_to && is_undelivered {
            context.accounting.record(Outcome::Lost, &mut self.loss_run);
            slot.state = SlotState::Skipped;
        }
        if slot.is_open() {
            let came_by_itself = matches!(state, SlotState::Held(Outcome::Arrived) | SlotState::Delivered);
            context.watch.counts.crossed += u64::from(came_by_itself);
            let arrived = came_by_itself.then_some(arrival.at);
            *slot = Slot { state, arrived, class: arrival.class, order: arrival.order, ..*slot };
            self.front = self.front.max(number + 1);
        } else if slot.state == SlotState::NeverSent && arrival.order != Arrival::RECOVERED {
            // The camera itself sent it this late, so this is its place in the order.
            slot.state = SlotState::Delivered;
            context.deliver(self.id, arrival.datagram(), Some(arrival.fingerprint));
            context.accounting.stats.delivered += 1;
            context.accounting.stats.never_sent -= 1;
        } else if is_undelivered && arrival.order != Arrival::RECOVERED {
            match slot.state {
                SlotState::Skipped => context.accounting.stats.late += 1,
                _ => context.accounting.stats.duplicates += 1,
            }
        }
        slot.fingerprint = Some(arrival.fingerprint);

        for earlier in (self.slots.first()..=number).rev() {
            let slot = &mut self.slots[earlier];
            if slot.held_since.is_some_and(|since| since <= arrival.held_since) {
                break;
            }
            slot.held_since = Some(arrival.held_since);
            slot.since = slot.since.min(arrival.at);
        }
        self.decoder.add_source(number, &arrival.symbol);
        self.cache.put(number, arrival.symbol, &mut context.pool);
    }

    pub fn on_gap(&mut self, numbers: Range<u64>, cause: GapCause, context: &mut Context) {
        if !self.extend_to(numbers.end, Duration::ZERO, context) {
            return;
        }
        for number in self.slots.clip(numbers.start.max(self.next)..numbers.end) {
            let slot = &mut self.slots[number];
            // Until its announcement has come, the datagram may well be here.
            let is_known = !self.id.is_announced() || slot.fingerprint.is_some();
            if is_known
                && matches!(slot.state, SlotState::Missing | SlotState::NotComing(GapCause::Abandoned))
            {
                slot.state = SlotState::NotComing(cause);
            }
        }
    }

    /// An agent packet has come, which left after all the packets that are known.
    pub fn on_departure(&mut self, departure: Departure, context: &mut Context) {
        self.frames.on_departure(departure, self.slots.end(), self.next, context);
    }

    pub fn on_key_frame(&mut self, numbers: Range<u64>, due: Time) {
        let is_news = self.key_frame.as_ref().map_or(self.next, |known| known.first) < numbers.start;
        if is_news && numbers.end <= self.front + MAX_JUMP {
            self.key_frame = Some(KeyFrame { first: numbers.start, lacking: numbers, due });
        }
    }

    /// Adds an equation. `min_wait` is as for [`extend_to`](Self::extend_to).
    pub fn on_repair(&mut self, repair: &RepairSymbol<'_>, min_wait: Duration, context: &mut Context) {
        let window = Window { first: self.widen(repair.window.first as u32), ..repair.window };
        if window.first < self.cache.first() || !self.extend_to(window.last() + 1, min_wait, context) {
            return;
        }
        if window.members().all(|member| self.cache.get(member.number).is_some()) {
            return;
        }
        let Some(symbol) = self.reassembler.add(repair) else { return };
        let terms = window.members().map(|member| Term {
            number: member.number,
            coefficient: coefficient(repair.row, member.column),
            known: self.cache.get(member.number),
        });
        self.decoder.add_repair(terms, symbol);
    }

    /// A packet that the decoder has solved for, and that has passed its own check and `belongs`.
    pub fn pop_recovered(
        &mut self,
        context: &mut Context,
        belongs: impl Fn(u64, &[u8]) -> bool,
    ) -> Option<Recovered> {
        let number = self.decoder.pop_solved(&mut self.solved)?;
        let announced = self.slots.get(number).and_then(|slot| slot.fingerprint);
        let checked = symbol::check(&mut self.solved).filter(|&fingerprint| {
            announced.is_none_or(|announced| announced == fingerprint)
                && belongs(number, symbol::unwrap(&self.solved))
        });
        let Some(fingerprint) = checked else {
            // Some equation is false, and has by now been mixed into the others.
            context.accounting.stats.failed_checks += 1;
            self.decoder.clear();
            return None;
        };
        let symbol = context.pool.lend(|spare| core::mem::swap(spare, &mut self.solved));
        Some(Recovered { number, symbol, fingerprint })
    }

    pub fn poll_nack<'a>(
        &mut self,
        seen: u32,
        bitmap: &'a mut Bitmap,
        context: &mut Context,
    ) -> Option<Nack<'a>> {
        let gaps =
            Undelivered { stream: self.id, slots: &mut self.slots, decoder: &self.decoder, next: self.next };
        self.nacks.poll(gaps, seen, bitmap, context)
    }

    /// What has arrived since the last call, if anything has. Its steps are written to `steps`.
    pub fn take_arrivals<'a>(&mut self, context: &Context, steps: &'a mut Vec<u8>) -> Option<Arrivals<'a>> {
        let now = context.now;
        let most = if context.nack.params.group { MAX_GROUP_ARRIVALS } else { MAX_ARRIVALS };
        let numbers = self.slots.clip(self.reported_to.max(self.front.saturating_sub(most))..self.front);
        if numbers.is_empty() {
            return None;
        }
        self.reported_to = self.front;
        // The link's queue keeps the order. So a packet that was overtaken left it no later than those that overtook it.
        let mut earliest = now;
        for number in numbers.clone().rev() {
            if let Some(arrived) = &mut self.slots[number].arrived {
                earliest = earliest.min(*arrived);
                *arrived = earliest;
            }
        }
        let start = write_steps(self.slots.range(numbers.clone()).map(|(_, slot)| slot.arrived), steps);
        Some(Arrivals {
            stream: self.id,
            released: self.next as u32,
            lost_behind: self.newest_lost.and_then(|lost| (self.next - lost).try_into().ok()).unwrap_or(0),
            first: numbers.start as u32,
            age: now - start.unwrap_or(now),
            steps,
        })
    }

    /// This many symbols over these numbers are on their way to the group.
    pub fn suppress_nacks(&mut self, numbers: Range<u64>, symbols: u8, context: &mut Context) {
        let gaps =
            Undelivered { stream: self.id, slots: &mut self.slots, decoder: &self.decoder, next: self.next };
        nack::suppress(gaps, numbers, symbols, context);
    }

    /// When the first gap must be given up.
    pub fn deadline(&self, context: &Context) -> Option<Time> {
        let first = self.slots.get(self.next).filter(|_| self.next < self.front)?;
        let wait = context.wait(self.id).max(self.nacks.reordering(context.now));
        let overdue = first.held_since.unwrap_or(first.since) + wait;
        earliest([Some(overdue), self.key_frame.as_ref().filter(|it| it.lacking.is_empty()).map(|it| it.due)])
    }

    /// Delivers all that is in order or overdue, and forgets what is long past.
    pub fn release(&mut self, context: &mut Context) {
        self.follow_key_frame(context.now);
        while self.next < self.front && !self.waits_for_next(context) {
            self.release_next(context);
            if context.pool.is_full() {
                self.expire(context);
            }
        }
        self.expire(context);
    }

    fn follow_key_frame(&mut self, now: Time) {
        self.key_frame.take_if(|key_frame| key_frame.first <= self.next);
        let Some(key_frame) = &mut self.key_frame else { return };
        while !key_frame.lacking.is_empty() && self.cache.get(key_frame.lacking.start).is_some() {
            key_frame.lacking.start += 1;
        }
        if key_frame.lacking.is_empty() && key_frame.due <= now {
            self.skip_to = self.skip_to.max(key_frame.first);
            self.key_frame = None;
        }
    }

    fn waits_for_next(&self, context: &mut Context) -> bool {
        let is_overfull = self.front - self.next > MAX_SLOTS || context.pool.is_full();
        if self.slots[self.next].state != SlotState::Missing || self.next < self.skip_to || is_overfull {
            return false;
        }
        let has_expired = is_due(self.deadline(context), context.now);
        if has_expired {
            context.on_gap_expired(self.id);
        }
        !has_expired
    }

    /// Delivers or gives up everything that it knows of.
    pub fn release_all(&mut self, context: &mut Context) {
        while self.next < self.slots.end() {
            self.release_next(context);
        }
        self.frames.finish(context);
    }

    /// Ends the next number's turn, in whatever state it is.
    pub fn release_next(&mut self, context: &mut Context) {
        let slot = &mut self.slots[self.next];
        slot.state = match (slot.state, self.cache.get(self.next)) {
            (SlotState::Held(outcome), Some(cached)) => {
                let media = Datagram { bytes: symbol::unwrap(cached), class: slot.class };
                if context.deliver(self.id, media, slot.fingerprint) {
                    context.accounting.record(outcome, &mut self.loss_run);
                    context.accounting.record_wait(context.now - slot.since);
                    self.frames.on_delivered(self.next, media.bytes, slot.since, context);
                }
                SlotState::Delivered
            }
            (SlotState::Delivered | SlotState::Skipped | SlotState::NeverSent, _) => slot.state,
            (SlotState::NotComing(GapCause::NeverSent), _) => {
                context.accounting.stats.never_sent += 1;
                SlotState::NeverSent
            }
            _ => {
                context.accounting.record(Outcome::Lost, &mut self.loss_run);
                self.newest_lost = Some(self.next);
                SlotState::Skipped
            }
        };
        match slot.state {
            SlotState::Skipped => self.frames.on_missing(Missing::Lost, context),
            SlotState::NeverSent => self.frames.on_missing(Missing::NeverSent, context),
            _ => {}
        }
        self.next += 1;
        self.front = self.front.max(self.next);
    }

    /// Lets go of bytes that no repair symbol can still cover, and of numbers that are long past.
    pub fn expire(&mut self, context: &mut Context) {
        if self.slots.front().is_none() {
            return;
        }
        // A window is at most one budget old when it leaves the sender. The second is for the link's jitter.
        let stale = context.now.before(2 * context.latency);
        let mut keep = self.cache.first();
        let kept_packets = context.kept_packets;
        let is_spent = |keep: u64| self.slots[keep].since < stale && self.next - keep > kept_packets;
        while keep < self.next && (is_spent(keep) || self.next - keep > MAX_SLOTS || context.pool.is_full()) {
            keep += 1;
            self.cache.clear_before(keep, &mut context.pool);
        }
        self.decoder.forget_before(keep);

        let forgotten = context.now.before(ring::memory(context.latency));
        while self.slots.first() < keep
            && (self.slots[self.slots.first()].since < forgotten || self.slots.len() > MAX_SLOTS)
        {
            let number = self.slots.first();
            if self.slots.pop_front().is_some_and(|slot| slot.first_nacked.is_some()) {
                self.requested.add(context.now, number);
            }
            self.is_trimmed = true;
        }
    }
}
