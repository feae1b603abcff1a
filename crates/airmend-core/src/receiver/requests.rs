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

/// Requests for one stream come no closer together than this.
const MIN_SPACING: Duration = Duration::from_micros(400);

/// One request names gaps within this many numbers. Later ones wait their turn.
const SPAN: usize = 2048;

/// Announcements are cheap to ask for, so a lone receiver may do that under any policy.
const NAME_TRIES: u8 = 8;

/// How the sender wants to be asked.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Etiquette {
    pub may_ask_repair: bool,
    pub may_ask_names: bool,
    pub terms: Terms,
}

impl Etiquette {
    fn random_wait(&self, rng: &mut impl Rng) -> Duration {
        let jitter = self.terms.request_jitter;
        if jitter.is_zero() { jitter } else { jitter.mul_f32(rng.random()) }
    }

    /// Spreads the tries over the time in which an answer can still come, but never idles past a round trip.
    fn retry_interval(&self, latency: Duration) -> Duration {
        let Terms { round_trip, request_tries, group, .. } = self.terms;
        let answered_by = round_trip + round_trip / 4 + ms(1);
        let tries = if request_tries == 0 { NAME_TRIES } else { request_tries };
        let spread = latency.saturating_sub(round_trip) / u32::from(tries);
        if group { answered_by } else { spread.min(answered_by.max(spread / 3)).max(MIN_SPACING) }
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
        let Etiquette { may_ask_repair, may_ask_names, .. } = context.etiquette;
        let timers = [self.due, self.names.map(|(due, _)| due), self.owes_answer.then_some(self.last_asked)];
        earliest(timers)
            .filter(|_| may_ask_repair || may_ask_names)
            .map(|due| due.max(self.last_asked + MIN_SPACING))
    }
}

/// Posts a request if one is due. `seen` is the counter of the sender's latest packet.
pub(super) fn ask(
    sequence: &mut Sequence,
    seen: u32,
    context: &mut Context,
    post: &mut dyn FnMut(Chunk<'_>),
) {
    let (now, etiquette) = (context.now, context.etiquette);
    if !is_due(sequence.asker.deadline(context), now) {
        return;
    }
    let retry_at = now + etiquette.retry_interval(context.latency) + etiquette.random_wait(&mut context.rng);
    let can_be_answered = |since: Time| now + etiquette.terms.round_trip <= since + context.latency;

    let Sequence { id, slots, decoder, asker, next, .. } = sequence;
    let names = asker.names.take().filter(|&(_, arrived)| can_be_answered(arrived));
    let mut urgent = core::mem::take(&mut asker.owes_answer) || is_due(names.map(|(due, _)| due), now);
    let (mut wanted, mut span, mut unnamed) = ([0u8; SPAN / 8], None::<Range<u64>>, None);
    asker.due = None;
    for number in *next..slots.end() {
        let slot = &mut slots[number];
        let is_named = *id != StreamId::Announced || slot.fingerprint.is_some();
        let may_ask = if is_named { etiquette.may_ask_repair } else { etiquette.may_ask_names };
        if slot.state != State::Missing || !may_ask || !can_be_answered(slot.since) {
            continue;
        }
        // An equation is set aside for it, so it follows from the others. If they fail, it is too late anyway.
        if is_named && decoder.covers(number) {
            continue;
        }
        let is_due = slot.ask_at <= now;
        // A lone receiver repeats its open requests in each new one, at no cost. In a group they would cost repair.
        let rides_along = if etiquette.terms.group {
            slot.ask_at <= now + etiquette.terms.request_jitter && urgent
        } else {
            slot.first_asked.is_some()
        };
        if !is_named {
            unnamed.get_or_insert(number);
        } else if is_due || rides_along {
            let span = span.get_or_insert(number..number);
            let bit = (number - span.start) as usize;
            if bit < SPAN {
                wanted[bit / 8] |= 0x80 >> (bit % 8);
                span.end = number + 1;
                slot.first_asked.get_or_insert(now);
            }
        }
        if is_due || rides_along && (urgent || etiquette.terms.group) {
            slot.ask_at = retry_at;
        }
        urgent |= is_due;
        asker.due = earliest([asker.due, Some(slot.ask_at)]);
    }
    asker.names = names.map(|(due, arrived)| (if urgent { retry_at } else { due }, arrived));
    if urgent {
        asker.last_asked = now;
        let span = span.unwrap_or(*next..*next);
        post(Chunk::Request(Request {
            stream: *id,
            seen,
            accounted: unnamed.unwrap_or(slots.end()) as u32,
            wants_names: unnamed.is_some() || names.is_some(),
            first: span.start as u32,
            wanted: &wanted[..(span.end - span.start).div_ceil(8) as usize],
        }));
    }
}

/// Holds back requests that the answer to another receiver may settle.
pub(super) fn hush(sequence: &mut Sequence, numbers: Range<u64>, symbols: u8, context: &mut Context) {
    let Sequence { slots, decoder, next, .. } = sequence;
    let quiet_until = context.now + ms(2) + context.etiquette.random_wait(&mut context.rng);
    let mut left = symbols;
    for number in slots.clip(numbers.start.max(*next)..numbers.end) {
        let slot = &mut slots[number];
        if left > 0 && slot.state == State::Missing && !decoder.covers(number) {
            slot.ask_at = slot.ask_at.max(quiet_until);
            left -= 1;
        }
    }
}
