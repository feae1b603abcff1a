//! Decides when to ask the sender for what a stream lacks.

use core::ops::Range;
use core::time::Duration;

use rand::Rng;

use super::Context;
use super::ledger::Fate;
use super::sequence::{Sequence, Slot, State};
use crate::Time;
use crate::time::{earliest, is_due, ms};
use crate::wire::{Chunk, Request, StreamId, Terms};

/// The most requests that one member of a group makes within a budget.
const GROUP_REQUESTS: u32 = 5;

/// One request names gaps within this many numbers. Later ones wait their turn.
const SPAN: usize = 2048;

/// How the sender wants to be asked.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Etiquette {
    pub may_ask_repair: bool,
    /// Announcements are cheap to ask for, so a lone receiver may do that under any policy.
    pub may_ask_names: bool,
    pub terms: Terms,
}

impl Etiquette {
    fn random_wait(&self, rng: &mut impl Rng) -> Duration {
        let jitter = self.terms.request_jitter;
        if jitter.is_zero() { jitter } else { jitter.mul_f32(rng.random()) }
    }
}

#[derive(Debug, Default)]
pub(super) struct Asker {
    /// No slot is due before this.
    due: Option<Time>,
    last_asked: Time,
    /// A probe wants to hear how far the stream is accounted for.
    pub owes_answer: bool,
    /// When to ask for an overdue announcement, and the arrival of the newest datagram that lacks it.
    names: Option<(Time, Time)>,
    /// How long overtaken sources have lately taken to turn up, and when that was seen.
    reordering: (Duration, Time),
}

impl Asker {
    /// When to first ask for a gap that has just shown.
    pub fn plan(&mut self, patience: Duration, context: &mut Context) -> Time {
        let (lateness, seen_at) = self.reordering;
        let reordering = if context.now - seen_at < ms(2000) { lateness } else { Duration::ZERO };
        let wait = context.etiquette.terms.request_delay + context.etiquette.random_wait(&mut context.rng);
        let ask_at = context.now + wait.max(patience).max(reordering);
        self.due = earliest([self.due, Some(ask_at)]);
        ask_at
    }

    /// Tells a source that was only overtaken from the answer to a request, which takes a round trip.
    pub fn judge(&mut self, slot: &Slot, arrived: Time, context: &Context) -> Fate {
        let Terms { round_trip, group, .. } = context.etiquette.terms;
        if !group && slot.first_asked.is_some_and(|asked| arrived - asked >= round_trip / 2) {
            return Fate::Mended;
        }
        let lateness = ((arrived - slot.since) * 5 / 4).min(context.latency / 4);
        if lateness >= self.reordering.0 / 2 || arrived - self.reordering.1 > ms(2000) {
            self.reordering = (lateness.max(self.reordering.0 * 7 / 8), arrived);
        }
        Fate::Direct
    }

    pub fn want_names(&mut self, arrived: Time, context: &Context) {
        self.names = Some((self.names.map_or(context.now, |(due, _)| due), arrived));
    }

    pub fn got_names(&mut self) {
        self.names = None;
    }

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        let Etiquette { may_ask_repair, may_ask_names, terms } = context.etiquette;
        // A group's requests collide with its packets, which are never retried, and so would breed more requests.
        let spacing = if terms.group { context.latency / GROUP_REQUESTS } else { Terms::MIN_SPACING };
        let timers = [self.due, self.names.map(|(due, _)| due), self.owes_answer.then_some(self.last_asked)];
        earliest(timers)
            .filter(|_| may_ask_repair || may_ask_names)
            .map(|due| due.max(self.last_asked + spacing))
    }
}

/// The numbers in one request.
struct Wanted {
    bits: [u8; SPAN / 8],
    span: Option<Range<u64>>,
}

impl Wanted {
    fn add(&mut self, number: u64) {
        let span = self.span.get_or_insert(number..number);
        let bit = (number - span.start) as usize;
        if bit < SPAN {
            self.bits[bit / 8] |= 0x80 >> (bit % 8);
            span.end = number + 1;
        }
    }
}

/// Posts a request if one is due. `seen` is the counter of the sender's latest packet.
pub(super) fn ask(
    sequence: &mut Sequence,
    seen: u32,
    context: &mut Context,
    post: &mut dyn FnMut(Chunk<'_>),
) {
    let (now, Etiquette { may_ask_repair, may_ask_names, terms }) = (context.now, context.etiquette);
    if !is_due(sequence.asker.deadline(context), now) {
        return;
    }
    let retry_at = now + terms.retry_interval() + context.etiquette.random_wait(&mut context.rng);
    let can_be_answered = |since: Time| now + terms.round_trip <= since + context.latency;
    let Sequence { id, slots, decoder, asker, next, .. } = sequence;
    let is_named = |slot: &Slot| *id != StreamId::Announced || slot.fingerprint.is_some();
    let is_askable = |slot: &Slot| {
        slot.state == State::Missing
            && can_be_answered(slot.since)
            && if is_named(slot) { may_ask_repair } else { may_ask_names }
    };
    let askable = || slots.range(*next..u64::MAX).filter(|(_, slot)| is_askable(slot));

    asker.names.take_if(|&mut (_, arrived)| !can_be_answered(arrived));
    asker.due = askable().map(|(_, slot)| slot.ask_at).min();
    if !(asker.owes_answer || is_due(asker.due, now) || is_due(asker.names.map(|(due, _)| due), now)) {
        return;
    }

    // A source that the decoder covers follows from the others, so each number asked for is one symbol
    // lacking. If none of those others can still come, the covered ones are asked for themselves.
    let has_uncovered = askable().any(|(number, slot)| is_named(slot) && !decoder.covers(number));
    let unnamed = slots
        .range(*next..u64::MAX)
        .find(|(_, slot)| slot.state == State::Missing && !is_named(slot) && can_be_answered(slot.since))
        .map(|(number, _)| number);
    let mut wanted = Wanted { bits: [0; SPAN / 8], span: None };
    asker.due = None;
    for number in *next..slots.end() {
        let slot = &mut slots[number];
        if !is_askable(slot) {
            continue;
        }
        // Open requests ride along in each new one. In a group all gaps do, as one symbol can serve them all.
        if terms.group || slot.ask_at <= now || slot.first_asked.is_some() {
            if is_named(slot) && !(has_uncovered && decoder.covers(number)) {
                wanted.add(number);
                slot.first_asked.get_or_insert(now);
            }
            slot.ask_at = slot.ask_at.max(retry_at);
        }
        asker.due = earliest([asker.due, Some(slot.ask_at)]);
    }
    (asker.last_asked, asker.owes_answer) = (now, false);
    asker.names.iter_mut().for_each(|(due, _)| *due = retry_at);
    let span = wanted.span.unwrap_or(*next..*next);
    post(Chunk::Request(Request {
        stream: *id,
        seen,
        accounted: unnamed.unwrap_or(slots.end()) as u32,
        wants_names: may_ask_names && (unnamed.is_some() || asker.names.is_some()),
        first: span.start as u32,
        wanted: &wanted.bits[..(span.end - span.start).div_ceil(8) as usize],
    }));
}

/// Holds back requests if the answer to another receiver's should settle them.
pub(super) fn hush(sequence: &mut Sequence, numbers: Range<u64>, symbols: u8, context: &mut Context) {
    let Sequence { slots, decoder, next, .. } = sequence;
    let numbers = slots.clip(numbers.start.max(*next)..numbers.end);
    let lacking = slots
        .range(numbers.clone())
        .filter(|&(number, slot)| slot.state == State::Missing && !decoder.covers(number))
        .count();
    if lacking <= symbols.into() {
        let quiet_until = context.now + ms(2) + context.etiquette.random_wait(&mut context.rng);
        numbers.for_each(|number| slots[number].ask_at = slots[number].ask_at.max(quiet_until));
    }
}
