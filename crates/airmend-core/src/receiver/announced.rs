//! Datagrams without sequence numbers. Each waits until an announcement binds its fingerprint to a number.
//!
//! Slots are filled by content. Identical datagrams are therefore interchangeable, and a lost one is
//! simply copied from its twin.

use alloc::collections::VecDeque;
use core::time::Duration;

use super::ledger::Fate;
use super::sequence::{Arrival, Sequence, State};
use super::{Context, Deliver};
use crate::Time;
use crate::probation::MAX_RTP_STREAMS;
use crate::ring::{MAX_JUMP, MAX_SLOTS, ORIGIN};
use crate::source::{Datagram, Fingerprint};
use crate::store::Store;
use crate::time::{earliest, is_due, ms};
use crate::wire::{Repair, StreamId};

/// An announcement is normally here within this time of its datagram.
const NAME_WAIT: Duration = ms(6);

/// A datagram that passed unnumbered is remembered at least this long, so that it is not rebuilt as well.
const PASSED_MEMORY: Duration = ms(500);

/// The most datagrams that are still watched for when the numbering starts afresh.
const MAX_OUTSTANDING: usize = 64;

#[derive(Debug)]
pub(super) struct Announced {
    sequence: Sequence,
    /// Whether announcements are coming. Otherwise datagrams pass as they arrive.
    in_step: bool,
    /// When they last began to come.
    in_step_since: Time,
    waiting: VecDeque<Arrival>,
    passed: VecDeque<Arrival>,
    /// What had its turn under an earlier numbering without arriving, and until when it may still come.
    outstanding: VecDeque<(Fingerprint, Time)>,
    /// The latest first packets of RTP streams. The sender may have taken one for a second, and never announce it.
    adopted: VecDeque<Fingerprint>,
    /// The turn of the latest arrival.
    turn: u64,
    /// The latest turn that has been given a number.
    numbered: u64,
    /// The latest turn before the latest announcement.
    heard: u64,
    /// Turns up to this one need no further asking for their numbers.
    chased: u64,
}

impl Announced {
    pub fn new() -> Self {
        Self {
            sequence: Sequence::starting_at(StreamId::Announced, ORIGIN),
            in_step: false,
            in_step_since: Time::ZERO,
            waiting: VecDeque::new(),
            passed: VecDeque::new(),
            outstanding: VecDeque::new(),
            adopted: VecDeque::new(),
            turn: 0,
            numbered: 0,
            heard: 0,
            chased: 0,
        }
    }

    /// The sequence, while its numbers are in use.
    pub fn sequence_mut(&mut self) -> Option<&mut Sequence> {
        self.in_step.then_some(&mut self.sequence)
    }

    /// Whether what arrives at this time may have set out before the numbers that we know.
    pub fn is_settling(&self, at: Time, context: &Context) -> bool {
        !self.in_step || at < self.in_step_since + context.latency
    }

    pub fn on_source(
        &mut self,
        source: Datagram<'_>,
        fingerprint: Fingerprint,
        context: &mut Context,
        deliver: Deliver<'_>,
    ) {
        self.outstanding.retain(|&(_, until)| until > context.now);
        if let Some(index) = self.outstanding.iter().position(|&(old, _)| old == fingerprint) {
            self.outstanding.remove(index);
            return context.ledger.stats.late += 1;
        }
        self.turn += 1;
        let arrival = Arrival::new(source, fingerprint, self.turn, context);
        if !self.in_step {
            self.pass_unless_copy(arrival, context, deliver);
        } else if let Some(number) = self.open_slot_for(fingerprint) {
            self.sequence.receive(number, arrival, context);
            self.fill_twins(fingerprint, context);
            self.take_rebuilt(context);
        } else {
            self.waiting.push_back(arrival);
        }
    }

    pub fn on_announcement(
        &mut self,
        first: u32,
        fingerprints: &[Fingerprint],
        context: &mut Context,
        deliver: Deliver<'_>,
    ) {
        let first = self.sequence.widen(first);
        let end = first + fingerprints.len() as u64;
        if fingerprints.len() as u64 >= MAX_JUMP {
            return;
        }
        if self.in_step && !self.sequence.reach(end, Duration::ZERO, context) {
            self.flush(context, deliver);
        }
        if !self.in_step {
            self.fall_in_step(first, fingerprints, context);
        }
        self.heard = self.turn;
        for number in self.sequence.slots.clip(first..end) {
            self.bind(number, fingerprints[(number - first) as usize], context);
        }
        self.take_rebuilt(context);
    }

    pub fn on_repair(&mut self, repair: &Repair<'_>, context: &mut Context) {
        if self.in_step {
            self.sequence.on_repair(repair, NAME_WAIT, context);
            self.take_rebuilt(context);
        }
    }

    /// A new sender numbers afresh.
    pub fn forget_numbers(&mut self, context: &mut Context, deliver: Deliver<'_>) {
        self.flush(context, deliver);
        self.renumber(ORIGIN, context);
    }

    /// A copy of a recent datagram, and whether it is still held or has been delivered.
    pub fn copy_of<'a>(&'a self, fingerprint: Fingerprint, store: &mut Store) -> Option<(Arrival, State)> {
        let pooled = |pool: &'a VecDeque<Arrival>, state| {
            let old = pool.iter().rfind(|old| old.fingerprint == fingerprint)?;
            Some((&old.symbol, old.at, old.class, state))
        };
        let numbered = || {
            let number = self.twin(fingerprint)?;
            let slot = &self.sequence.slots[number];
            let state = if let State::Held(_) = slot.state { slot.state } else { State::Delivered };
            Some((self.sequence.shelf.get(number)?, slot.since, slot.class, state))
        };
        // One that waits may be the original of one that has been rebuilt and delivered, so those come last.
        let (symbol, at, class, state) = pooled(&self.passed, State::Delivered)
            .or_else(numbered)
            .or_else(|| pooled(&self.waiting, State::Held(Fate::Direct)))?;
        Some((Arrival { symbol: store.copy(symbol), fingerprint, at, class, turn: 1 }, state))
    }

    /// Notes that an RTP stream has taken charge of a datagram that came here.
    pub fn give_away(&mut self, fingerprint: Fingerprint) {
        self.adopted.push_front(fingerprint);
        self.adopted.truncate(MAX_RTP_STREAMS);
    }

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        let overdue = self.waiting.front().map(|oldest| oldest.at + context.latency);
        let asking = self.sequence.asker.deadline(context).filter(|_| self.in_step);
        earliest([self.sequence.deadline(context), overdue, self.chase_at(context), asking])
    }

    pub fn release(&mut self, context: &mut Context, deliver: Deliver<'_>) {
        while let Some(oldest) = self.waiting.front()
            && (oldest.at + context.latency <= context.now
                || self.waiting.len() as u64 > MAX_SLOTS
                || context.store.is_full())
        {
            self.give_up_on_oldest(context, deliver);
        }
        self.sequence.release(context, deliver);
        let forgotten = context.now.before(PASSED_MEMORY.max(2 * context.latency));
        while self.passed.front().is_some_and(|old| {
            old.at < forgotten || self.passed.len() as u64 > MAX_JUMP || context.store.is_full()
        }) {
            self.forget_passed(1, &mut context.store);
        }
    }

    /// Has the sender asked for an announcement that is overdue.
    pub fn chase_names(&mut self, context: &Context) {
        while is_due(self.chase_at(context), context.now)
            && let Some(&Arrival { turn, fingerprint, at, .. }) = self.first_unchased()
        {
            self.chased = turn;
            if self.occurrences(fingerprint) == 0 {
                self.sequence.asker.want_names(at, context);
            }
        }
        if self.waiting.back().is_none_or(|newest| newest.turn <= self.numbered || newest.turn <= self.heard)
        {
            self.sequence.asker.got_names();
        }
    }

    /// Hands on everything in the best order known, and lets datagrams pass until announcements resume.
    pub fn flush(&mut self, context: &mut Context, deliver: Deliver<'_>) {
        while let Some(slot) = self.sequence.slots.get(self.sequence.next) {
            if slot.fingerprint.is_some() {
                self.sequence.settle_next(context, deliver);
                continue;
            }
            // Numbers that were never announced stand for the datagrams that arrived before the next named one.
            let rest = self.sequence.next..self.sequence.slots.end();
            let anchor = self
                .sequence
                .slots
                .range(rest.clone())
                .find(|(_, slot)| slot.state == State::Held(Fate::Direct));
            let (end, turn) = anchor.map_or((rest.end, u64::MAX), |(number, slot)| (number, slot.turn));
            let passed = self.pass_waiting_before(turn, context, deliver);
            for (index, number) in (rest.start..end).enumerate() {
                self.sequence.slots[number].state =
                    if index < passed { State::Skipped } else { State::Missing };
                self.sequence.settle_next(context, deliver);
            }
        }
        self.pass_waiting_before(u64::MAX, context, deliver);
        self.in_step = false;
    }

    fn renumber(&mut self, first: u64, context: &mut Context) {
        let never_came = self.sequence.slots.range(0..u64::MAX).rev().filter(|(_, slot)| slot.turn == 0);
        for (_, slot) in never_came.take(MAX_OUTSTANDING) {
            if let Some(fingerprint) = slot.fingerprint.filter(|&content| self.occurrences(content) == 1) {
                self.outstanding.push_front((fingerprint, slot.since + 2 * context.latency));
            }
        }
        self.outstanding.truncate(MAX_OUTSTANDING);
        self.sequence.restart_at(first, &mut context.store);
    }

    fn first_unchased(&self) -> Option<&Arrival> {
        let settled = self.chased.max(self.numbered);
        self.waiting.get(self.waiting.partition_point(|arrival| arrival.turn <= settled))
    }

    fn chase_at(&self, context: &Context) -> Option<Time> {
        self.first_unchased()
            .filter(|_| context.etiquette.may_ask_names)
            .map(|arrival| arrival.at + NAME_WAIT)
    }

    /// Takes up an announcement's numbers. What has passed, and any gap in it, is history and is not rebuilt.
    fn fall_in_step(&mut self, first: u64, fingerprints: &[Fingerprint], context: &mut Context) {
        let end = first + fingerprints.len() as u64;
        let settled = self.sequence.next;
        if first > settled || first < self.sequence.slots.first() && end > settled || end + MAX_JUMP < settled
        {
            self.renumber(first, context);
        } else if end <= settled {
            return;
        }
        self.sequence.reach(end, Duration::ZERO, context);
        (self.in_step, self.in_step_since) = (true, context.now);

        // From the newest back, as only the newest of several identical datagrams can be this one.
        let (mut resume, mut unmatched) = (None, self.passed.len());
        let newest = self.passed.back().map(|arrival| arrival.turn);
        for number in (self.sequence.next..end).rev() {
            let fingerprint = fingerprints[(number - first) as usize];
            let Some(index) = self.passed.range(..unmatched).rposition(|old| old.fingerprint == fingerprint)
            else {
                continue;
            };
            let Some(arrival) = self.passed.remove(index) else { continue };
            resume.get_or_insert(if Some(arrival.turn) == newest { number + 1 } else { end });
            unmatched = index;
            self.sequence.place(number, arrival, State::Delivered, context);
        }
        if resume.is_some() {
            self.forget_passed(unmatched, &mut context.store);
        }
        let resume = resume.unwrap_or(end);
        for number in self.sequence.next..resume {
            let slot = &mut self.sequence.slots[number];
            slot.state = if slot.is_open() { State::Skipped } else { slot.state };
            slot.fingerprint = Some(fingerprints[(number - first) as usize]);
        }
        (self.sequence.next, self.sequence.front) = (resume, resume);
    }

    /// Gives a number its fingerprint, and its datagram if that is at hand.
    fn bind(&mut self, number: u64, fingerprint: Fingerprint, context: &mut Context) {
        let slot = &mut self.sequence.slots[number];
        if slot.fingerprint.is_some() {
            return;
        }
        slot.fingerprint = Some(fingerprint);
        let take = |pool: &mut VecDeque<Arrival>| {
            pool.remove(pool.iter().position(|old| old.fingerprint == fingerprint)?)
        };
        if let Some(arrival) = take(&mut self.waiting) {
            self.numbered = self.numbered.max(arrival.turn);
            self.sequence.place(number, arrival, State::Held(Fate::Direct), context);
            self.fill_twins(fingerprint, context);
        } else if let Some(symbol) = self.twin(fingerprint).and_then(|twin| self.sequence.shelf.get(twin)) {
            let copy = context.store.copy(symbol);
            self.sequence.mend(number, copy, fingerprint, context);
        } else if let Some(arrival) = take(&mut self.passed) {
            self.sequence.place(number, arrival, State::Delivered, context);
            self.sequence.hurry_to = self.sequence.hurry_to.max(number);
        } else {
            self.sequence.slots[number].ask_at = self.sequence.asker.plan(Duration::ZERO, context);
        }
    }

    fn take_rebuilt(&mut self, context: &mut Context) {
        // What has only just passed may prove to lie beyond a rebuilt one, which then has missed its turn.
        let is_unplaced =
            |last: &Arrival| last.turn > self.numbered && context.now < last.at + context.latency / 2;
        if self.passed.back().is_some_and(is_unplaced) {
            return;
        }
        while let Some((number, symbol, fingerprint)) = self.sequence.next_rebuilt(context, |_, _| true) {
            // Repair can outrun the announcement, and so rebuild a datagram that is already waiting.
            self.bind(number, fingerprint, context);
            self.sequence.mend(number, symbol, fingerprint, context);
            self.fill_twins(fingerprint, context);
        }
    }

    fn open_slot_for(&self, fingerprint: Fingerprint) -> Option<u64> {
        let mut pending = self.sequence.slots.range(self.sequence.next..u64::MAX);
        pending
            .find(|(_, slot)| slot.fingerprint == Some(fingerprint) && slot.is_open())
            .map(|(number, _)| number)
    }

    /// The newest number with this content on the shelf.
    fn twin(&self, fingerprint: Fingerprint) -> Option<u64> {
        let Sequence { slots, shelf, .. } = &self.sequence;
        let mut kept = slots.range(shelf.first()..u64::MAX);
        kept.rfind(|&(number, slot)| slot.fingerprint == Some(fingerprint) && shelf.get(number).is_some())
            .map(|(number, _)| number)
    }

    fn fill_twins(&mut self, fingerprint: Fingerprint, context: &mut Context) {
        while let Some(number) = self.open_slot_for(fingerprint)
            && let Some(symbol) = self.twin(fingerprint).and_then(|twin| self.sequence.shelf.get(twin))
        {
            let copy = context.store.copy(symbol);
            self.sequence.mend(number, copy, fingerprint, context);
        }
    }

    /// How often this content has been announced lately, counted up to two.
    fn occurrences(&self, fingerprint: Fingerprint) -> usize {
        self.sequence
            .slots
            .range(0..u64::MAX)
            .rev()
            .filter(|(_, slot)| slot.fingerprint == Some(fingerprint))
            .take(2)
            .count()
    }

    /// The oldest waiting datagram has had its whole budget, and no announcement has claimed it.
    fn give_up_on_oldest(&mut self, context: &mut Context, deliver: Deliver<'_>) {
        let Some(oldest) = self.waiting.front() else { return };
        let occurrences = self.occurrences(oldest.fingerprint);
        let is_copy = occurrences == 1 || occurrences == 2 && self.heard >= oldest.turn;
        let mut pending = self.sequence.slots.range(self.sequence.next..u64::MAX);
        // If announcements have gone on past it without a break, it is not of this stream.
        let is_stray = self.adopted.contains(&oldest.fingerprint)
            || self.numbered > oldest.turn && pending.all(|(_, slot)| slot.fingerprint.is_some());
        drop(pending);
        if !is_copy && !is_stray && !self.is_straggler(oldest, context) {
            return self.flush(context, deliver);
        }
        match self.waiting.pop_front() {
            Some(arrival) if is_copy => self.drop_copy(arrival, context),
            Some(arrival) => self.pass(arrival, context, deliver),
            None => {}
        }
    }

    /// Whether later ones have gone ahead of it, and its number is one that we never learnt.
    fn is_straggler(&self, unclaimed: &Arrival, context: &Context) -> bool {
        let is_before_our_numbers = self.numbered > unclaimed.turn && self.is_settling(unclaimed.at, context);
        (is_before_our_numbers || self.fits_a_closed_gap(unclaimed, context))
            && !self.adopted.contains(&unclaimed.fingerprint)
    }

    /// Whether a number of its time was given up unannounced, and a later arrival has been delivered since.
    fn fits_a_closed_gap(&self, unclaimed: &Arrival, context: &Context) -> bool {
        let settled = self.sequence.slots.range(0..self.sequence.next).rev().map(|(_, slot)| slot);
        settled
            .take_while(|slot| slot.since + context.latency > unclaimed.at)
            .skip_while(|slot| slot.turn <= unclaimed.turn)
            .any(|slot| slot.fingerprint.is_none())
    }

    /// Returns how many went.
    fn pass_waiting_before(&mut self, turn: u64, context: &mut Context, deliver: Deliver<'_>) -> usize {
        let before = self.passed.len();
        while self.waiting.front().is_some_and(|oldest| oldest.turn < turn)
            && let Some(arrival) = self.waiting.pop_front()
        {
            self.pass_unless_copy(arrival, context, deliver);
        }
        self.passed.len() - before
    }

    /// Content that has been announced more than once is filler, and may well come again.
    fn pass_unless_copy(&mut self, arrival: Arrival, context: &mut Context, deliver: Deliver<'_>) {
        if self.occurrences(arrival.fingerprint) == 1 {
            self.drop_copy(arrival, context);
        } else {
            self.pass(arrival, context, deliver);
        }
    }

    fn pass(&mut self, arrival: Arrival, context: &mut Context, deliver: Deliver<'_>) {
        if self.is_straggler(&arrival, context) {
            context.ledger.stats.late += 1;
            return context.store.take_back(arrival.symbol);
        }
        context.ledger.stats.delivered += u64::from(deliver(arrival.datagram()));
        self.passed.push_back(arrival);
    }

    fn drop_copy(&mut self, arrival: Arrival, context: &mut Context) {
        let original = self
            .sequence
            .slots
            .range(0..u64::MAX)
            .rfind(|(_, slot)| slot.fingerprint == Some(arrival.fingerprint));
        let stats = &mut context.ledger.stats;
        *(if original.is_some_and(|(_, slot)| slot.state == State::Skipped) {
            &mut stats.late
        } else {
            &mut stats.duplicates
        }) += 1;
        context.store.take_back(arrival.symbol);
    }

    fn forget_passed(&mut self, count: usize, store: &mut Store) {
        self.passed.drain(..count).for_each(|arrival| store.take_back(arrival.symbol));
    }
}
