//! Puts one stream's numbered sources in order, rebuilds the missing ones, and releases them on time.

use core::time::Duration;

use airmend_gf::{Decoder, Kernel, Symbol, Term, coefficient};

use super::assembly::Assembly;
use super::ledger::Fate;
use super::requests::Asker;
use super::{Context, Deliver};
use crate::Time;
use crate::ring::{self, MAX_JUMP, MAX_SLOTS, Ring};
use crate::source::{self, Datagram, Fingerprint};
use crate::store::{Shelf, Store};
use crate::window::Window;
use crate::wire::{GapCause, Repair, StreamId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Missing,
    /// Missing, and not worth waiting for.
    Forsaken(GapCause),
    Held(Fate),
    Delivered,
    /// Its turn has passed.
    Skipped,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Slot {
    pub state: State,
    /// The earliest arrival of this source or any later one, or of word about them. It never falls along
    /// the ring, so the first gap's time is the deadline of all that is held.
    pub since: Time,
    pub fingerprint: Option<Fingerprint>,
    pub class: u8,
    /// Its turn among the stream's arrivals, if it came by itself.
    pub turn: u64,
    pub ask_at: Time,
    pub first_asked: Option<Time>,
}

impl Slot {
    pub fn is_open(&self) -> bool {
        matches!(self.state, State::Missing | State::Forsaken(_))
    }
}

/// A source in hand.
#[derive(Debug)]
pub(super) struct Arrival {
    pub symbol: Symbol,
    pub fingerprint: Fingerprint,
    pub at: Time,
    pub class: u8,
    pub turn: u64,
}

impl Arrival {
    pub fn new(source: Datagram<'_>, fingerprint: Fingerprint, turn: u64, context: &mut Context) -> Self {
        Self {
            symbol: context.store.wrap(source.bytes, fingerprint),
            fingerprint,
            at: context.now,
            class: source.class,
            turn,
        }
    }

    pub fn datagram(&self) -> Datagram<'_> {
        Datagram { bytes: source::unwrap(&self.symbol), class: self.class }
    }
}

#[derive(Debug)]
pub(super) struct Sequence {
    pub id: StreamId,
    pub slots: Ring<Slot>,
    pub shelf: Shelf,
    /// The next number to release.
    pub next: u64,
    /// One past the newest source in hand. No gap is given up unless a source waits behind it, so word of
    /// numbers that never come does no harm.
    pub front: u64,
    /// Gaps before this are given up at once, since a later source has been delivered.
    pub hurry_to: u64,
    /// Whether its first slots have been forgotten.
    pub trimmed: bool,
    pub decoder: Decoder,
    pub asker: Asker,
    assembly: Assembly,
    rebuilt: Symbol,
    /// Rebuilt sources take the class of the latest one that arrived.
    class: u8,
    loss_run: u32,
}

impl Sequence {
    pub fn starting_at(id: StreamId, first: u64) -> Self {
        Self {
            id,
            slots: Ring::starting_at(first),
            shelf: Shelf::starting_at(first),
            next: first,
            front: first,
            hurry_to: first,
            trimmed: false,
            decoder: Decoder::new(Kernel::best()),
            asker: Asker::default(),
            assembly: Assembly::default(),
            rebuilt: Symbol::new(),
            class: 0,
            loss_run: 0,
        }
    }

    pub fn restart_at(&mut self, first: u64, store: &mut Store) {
        self.shelf.restart_at(first, store);
        *self = Self::starting_at(self.id, first);
    }

    pub fn widen(&self, number: u32) -> u64 {
        self.id.widen(number, self.front)
    }

    /// Learns that all numbers before `end` exist, and plans to ask for the new ones after `patience`.
    /// Returns false if that is too far ahead to believe.
    pub fn reach(&mut self, end: u64, patience: Duration, context: &mut Context) -> bool {
        if end > self.front + MAX_JUMP {
            return false;
        }
        if end > self.slots.end() {
            let ask_at = self.asker.plan(patience, context);
            self.extend_to(end, context.now, ask_at);
        }
        true
    }

    fn extend_to(&mut self, end: u64, since: Time, ask_at: Time) {
        let slot = Slot {
            state: State::Missing,
            since,
            fingerprint: None,
            class: 0,
            turn: 0,
            ask_at,
            first_asked: None,
        };
        self.slots.extend_to(end, || slot);
    }

    /// Takes in a source that arrived. One that had been asked for counts as mended.
    pub fn receive(&mut self, number: u64, arrival: Arrival, context: &mut Context) {
        let fate = match self.slots.get(number) {
            Some(slot) if slot.is_open() => self.asker.judge(slot, arrival.at, context),
            _ => Fate::Direct,
        };
        self.place(number, arrival, State::Held(fate), context);
    }

    /// Takes in a source that was rebuilt, or copied from its twin.
    pub fn mend(&mut self, number: u64, symbol: Symbol, fingerprint: Fingerprint, context: &mut Context) {
        let arrival = Arrival { symbol, fingerprint, at: context.now, class: self.class, turn: 0 };
        self.place(number, arrival, State::Held(Fate::Mended), context);
    }

    /// Fills a slot, which must be within reach. A source that comes after its turn may still help to decode.
    pub fn place(&mut self, number: u64, arrival: Arrival, state: State, context: &mut Context) {
        self.class = arrival.class;
        self.reach(number, Duration::ZERO, context);
        self.extend_to(number + 1, context.now, context.now);
        let slot = &mut self.slots[number];
        if slot.is_open() && number < self.hurry_to && state != State::Delivered {
            context.ledger.enter(Fate::Lost, &mut self.loss_run);
            slot.state = State::Skipped;
        }
        let stats = &mut context.ledger.stats;
        let came_by_itself = arrival.turn != 0 && state != State::Delivered;
        if slot.is_open() {
            *slot = Slot { state, class: arrival.class, turn: arrival.turn, ..*slot };
            self.front = self.front.max(number + 1);
        } else if slot.state == State::Skipped {
            stats.late += u64::from(came_by_itself);
        } else {
            stats.duplicates += u64::from(came_by_itself);
        }
        slot.fingerprint = Some(arrival.fingerprint);
        for earlier in (self.slots.first()..=number).rev() {
            if self.slots[earlier].since <= arrival.at {
                break;
            }
            self.slots[earlier].since = arrival.at;
        }
        self.decoder.add_source(number, &arrival.symbol);
        self.shelf.put(number, arrival.symbol, &mut context.store);
    }

    pub fn on_gap(&mut self, first: u64, count: u16, cause: GapCause, context: &mut Context) {
        let end = first + u64::from(count);
        if self.reach(end, Duration::ZERO, context) {
            for number in self.slots.clip(first.max(self.next)..end) {
                let state = &mut self.slots[number].state;
                if matches!(state, State::Missing | State::Forsaken(GapCause::Abandoned)) {
                    *state = State::Forsaken(cause);
                }
            }
        }
    }

    /// Adds an equation. `patience` is as for [`reach`](Self::reach).
    pub fn on_repair(&mut self, repair: &Repair<'_>, patience: Duration, context: &mut Context) {
        let window = Window { first: self.widen(repair.window.first as u32), ..repair.window };
        if window.first < self.shelf.first() || !self.reach(window.last() + 1, patience, context) {
            return;
        }
        if window.members().all(|member| self.shelf.get(member.number).is_some()) {
            return;
        }
        let Some(symbol) = self.assembly.add(repair) else { return };
        let terms = window.members().map(|member| Term {
            number: member.number,
            coefficient: coefficient(repair.row, member.column),
            known: self.shelf.get(member.number),
        });
        self.decoder.add_repair(terms, symbol);
    }

    /// A source that the decoder has rebuilt, and that has passed its own check and `belongs`.
    pub fn next_rebuilt(
        &mut self,
        context: &mut Context,
        belongs: impl Fn(u64, &[u8]) -> bool,
    ) -> Option<(u64, Symbol, Fingerprint)> {
        let number = self.decoder.pop_solved(&mut self.rebuilt)?;
        let announced = self.slots.get(number).and_then(|slot| slot.fingerprint);
        let sound = source::check(&mut self.rebuilt).filter(|&fingerprint| {
            announced.is_none_or(|announced| announced == fingerprint)
                && belongs(number, source::unwrap(&self.rebuilt))
        });
        let Some(fingerprint) = sound else {
            // Some equation is false, and has by now been mixed into the others.
            context.ledger.stats.failed_checks += 1;
            self.decoder.clear();
            return None;
        };
        Some((number, context.store.lend(|spare| core::mem::swap(spare, &mut self.rebuilt)), fingerprint))
    }

    /// When the first gap must be given up.
    pub fn deadline(&self, context: &Context) -> Option<Time> {
        (self.next < self.front).then(|| self.slots[self.next].since + context.latency)
    }

    /// Hands on all that is in order or overdue, and forgets what is long past.
    pub fn release(&mut self, context: &mut Context, deliver: Deliver<'_>) {
        while self.next < self.front {
            let slot = &self.slots[self.next];
            let pressed =
                self.next < self.hurry_to || self.front - self.next > MAX_SLOTS || context.store.is_full();
            if slot.state == State::Missing && !pressed && context.now < slot.since + context.latency {
                break;
            }
            self.settle_next(context, deliver);
            if context.store.is_full() {
                self.expire(context);
            }
        }
        self.expire(context);
    }

    /// Hands on or gives up everything that it knows of.
    pub fn release_all(&mut self, context: &mut Context, deliver: Deliver<'_>) {
        while self.next < self.slots.end() {
            self.settle_next(context, deliver);
        }
    }

    /// Ends the next number's turn, in whatever state it is.
    pub fn settle_next(&mut self, context: &mut Context, deliver: Deliver<'_>) {
        let slot = &mut self.slots[self.next];
        slot.state = match (slot.state, self.shelf.get(self.next)) {
            (State::Held(fate), Some(symbol)) => {
                if deliver(Datagram { bytes: source::unwrap(symbol), class: slot.class }) {
                    context.ledger.enter(fate, &mut self.loss_run);
                    context.ledger.note_wait(context.now - slot.since);
                }
                State::Delivered
            }
            (State::Delivered | State::Skipped, _) => slot.state,
            (State::Forsaken(GapCause::NeverSent), _) => {
                context.ledger.stats.never_sent += 1;
                State::Skipped
            }
            _ => {
                context.ledger.enter(Fate::Lost, &mut self.loss_run);
                State::Skipped
            }
        };
        self.next += 1;
        self.front = self.front.max(self.next);
    }

    pub fn expire(&mut self, context: &mut Context) {
        // A window is at most one budget old when it leaves the sender. The second is for the link's jitter.
        let (stale, forgotten) =
            (context.now.before(2 * context.latency), context.now.before(ring::memory(context.latency)));
        let mut keep = self.shelf.first();
        while keep < self.next
            && (self.slots[keep].since < stale || self.next - keep > MAX_SLOTS || context.store.is_full())
        {
            keep += 1;
            self.shelf.clear_before(keep, &mut context.store);
        }
        self.decoder.forget_before(keep);
        while self.slots.first() < keep
            && (self.slots[self.slots.first()].since < forgotten || self.slots.len() > MAX_SLOTS)
        {
            self.slots.pop_front();
            self.trimmed = true;
        }
    }
}
