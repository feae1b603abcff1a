//! Decides when to send a NACK for one stream, and what goes in it.

use core::ops::Range;
use core::time::Duration;

use airmend_gf::Decoder;
use arrayvec::ArrayVec;

use super::context::{Context, NackConfig};
use super::overtaking::Overtaking;
use super::reordering::Reordering;
use super::slot::{Slot, SlotState};
use super::tail::TailWatch;
use crate::ring::Ring;

use crate::tally::Outcome;
use crate::time::{Time, earliest, is_due, ms};
use crate::wire::{Nack, SessionParams, StreamId};

/// The most NACKs that one member of a group sends within a budget. They collide with the group's packets, which are
/// never retried, and so would breed more NACKs.
const GROUP_NACKS: u32 = 5;

/// One NACK names gaps within this many numbers, which keeps it to a small packet. Later ones wait their turn.
const BITMAP_BITS: usize = 2048;

/// How long a gap with nothing behind it is still asked for, beyond the budget: a long stall.
const MAX_LATENESS: Duration = ms(1000);

/// For a sender that tells no round trip: what an answer is taken to need until one has come, and the least time between
/// NACKs for one gap, which allows for that sender's own threads and timers.
const FIRST_ANSWER_TIME: Duration = ms(20);
const MIN_RETRY_INTERVAL: Duration = ms(5);

/// The part of a stream that may still be asked for.
pub(crate) struct Undelivered<'a> {
    pub stream: StreamId,
    pub slots: &'a mut Ring<Slot>,
    pub decoder: &'a Decoder,
    /// The next number to release.
    pub next: u64,
}

/// A NACK that is due for announcements alone.
#[derive(Clone, Copy, Debug)]
struct AnnouncementWanted {
    nack_at: Time,
    /// The arrival of the newest datagram that lacks one.
    arrived: Time,
    since: Time,
}

#[derive(Debug, Default)]
pub(crate) struct NackScheduler {
    /// No slot is due before this.
    due: Option<Time>,
    last_sent: Time,
    /// A probe wants to hear how far the stream is accounted for.
    owes_answer: bool,
    announcement: Option<AnnouncementWanted>,
    reordering: Reordering,
    /// When a packet was last asked for.
    last_asked: Option<Time>,
    /// How long answers have recently taken, from the first NACK.
    answer_time: Option<Duration>,
    pub overtaking: Overtaking,
    pub tail: TailWatch,
}

impl NackScheduler {
    /// When to first NACK a gap that has just shown. That is no sooner than `min_wait` from now.
    pub fn schedule(&mut self, min_wait: Duration, context: &mut Context) -> Time {
        let wait = context.nack.params.nack_delay + context.nack.random_wait(&mut context.rng);
        let nack_at = context.now + wait.max(min_wait).max(self.reordering.wait(context.now));
        self.due = earliest([self.due, Some(nack_at)]);
        nack_at
    }

    /// Takes in a packet that came by itself.
    pub fn on_arrived(&mut self, number: u64, at: Time, context: &Context) {
        if self.overtaking.on_arrived(number, at) && context.gets_no_bare_copies() {
            self.due = earliest([self.due, Some(at)]);
        }
    }

    /// How long gaps have lately taken to fill by themselves.
    pub fn reordering(&self, now: Time) -> Duration {
        self.reordering.wait(now)
    }

    /// Takes in a packet whose number was known before it came, and tells whether it came by itself. It is `behind` the
    /// newest packet by this many of the camera's numbers.
    pub fn on_known_arrived(
        &mut self,
        number: u64,
        behind: u64,
        slot: &Slot,
        arrived: Time,
        context: &mut Context,
    ) -> Outcome {
        let was_overtaken =
            context.gets_no_bare_copies() && self.overtaking.on_foretold(number, arrived, slot);
        let came_by_itself = context.gets_no_bare_copies() || slot.first_nacked.is_none();
        if slot.is_recovered() && came_by_itself {
            // It was recovered without being lost. Counted as a loss, it would bring more FEC, which would overtake more.
            context.accounting.tally.take_back_loss();
        } else if !slot.is_open() {
            return Outcome::Arrived;
        }
        if was_overtaken {
            Outcome::Arrived
        } else {
            self.on_gap_filled(number, behind, slot, arrived, context)
        }
    }

    /// Tells a packet that was only overtaken from a retransmission, which takes a round trip.
    fn on_gap_filled(
        &mut self,
        number: u64,
        behind: u64,
        slot: &Slot,
        arrived: Time,
        context: &Context,
    ) -> Outcome {
        let SessionParams { round_trip, group, .. } = context.nack.params;
        let is_long = |wait: Duration| wait >= round_trip / 2;
        let has_paused = self.reordering.pace(number, slot, arrived).is_none_or(is_long);
        let waited = slot.first_nacked.map(|nacked| arrived - nacked);
        if let Some(waited) = waited.filter(|&waited| !group && is_long(waited) && has_paused) {
            // An answer to a repeat takes longer than a round trip, so the mean rises more slowly than it falls.
            let mean = self.answer_time.unwrap_or(waited);
            self.answer_time =
                Some(if waited < mean { (mean + waited) / 2 } else { (7 * mean + waited) / 8 });
            return Outcome::Recovered;
        }
        self.reordering.on_straggler(number, behind, slot, arrived, context.own_latency.max(context.latency));
        Outcome::Arrived
    }

    pub fn on_probe(&mut self, wants_answer: bool) {
        self.owes_answer |= wants_answer;
        self.tail.on_probe();
    }

    pub fn want_announcement(&mut self, arrived: Time, context: &Context) {
        let fresh = AnnouncementWanted { nack_at: context.now, arrived, since: context.now };
        self.announcement.get_or_insert(fresh).arrived = arrived;
    }

    pub fn got_announcement(&mut self) {
        self.announcement = None;
    }

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        let NackConfig { may_ask_repair, may_ask_announcement, params, .. } = context.nack;
        if !may_ask_repair && !may_ask_announcement {
            return None;
        }
        let spacing =
            if params.group { context.latency / GROUP_NACKS } else { SessionParams::MIN_NACK_SPACING };
        Some(self.wanted_at(context)?.max(self.last_sent + spacing))
    }

    /// The NACK that is due, if any. `seen` is the counter of the sender's newest packet.
    pub fn poll<'a>(
        &mut self,
        gaps: Undelivered<'_>,
        seen: u32,
        bitmap: &'a mut Bitmap,
        context: &mut Context,
    ) -> Option<Nack<'a>> {
        let Undelivered { stream, slots, decoder, next } = gaps;
        let Context { now, latency, nack: config, .. } = *context;
        if !is_due(self.deadline(context), now) {
            return None;
        }
        let retry_at = now + self.retry_interval(context) + config.random_wait(&mut context.rng);
        let wait = context.wait(stream);
        let can_be_answered = |since: Time| now + config.params.round_trip <= since + wait;
        // A gap is given up only for the sake of what waits behind it. A group's sender keeps nothing that long.
        let max_lateness = if config.params.group { Duration::ZERO } else { MAX_LATENESS };
        let is_wanted = |slot: &Slot| {
            slot.state == SlotState::Missing
                && can_be_answered((slot.since + max_lateness).min(slot.held_since.unwrap_or(now)))
        };
        // A number in the announced stream means nothing until its announcement has come.
        let is_known = |slot: &Slot| !stream.is_announced() || slot.fingerprint.is_some();
        let may_ask = |slot: &Slot| {
            is_wanted(slot)
                && if is_known(slot) { config.may_ask_repair } else { config.may_ask_announcement }
        };
        let askable = || slots.range(next..u64::MAX).filter(|(_, slot)| may_ask(slot));

        self.announcement.take_if(|wanted| !can_be_answered(wanted.arrived));
        let allowance = self.overtaking.allowance(slots.end(), context);
        let nack_at = |number, slot: &Slot| {
            allowance.nack_at(number, slot).max(self.reordering.quiet_until(number, slot))
        };
        self.due = askable().map(|(number, slot)| nack_at(number, slot)).min();
        if !is_due(self.wanted_at(context), now) {
            return None;
        }

        // A packet that the decoder covers follows from the others, so each number asked for is one symbol
        // lacking. If none of those others can still come, the covered ones are asked for themselves.
        let has_uncovered = askable().any(|(number, slot)| is_known(slot) && !decoder.covers(number));
        let first_unknown = slots.range(next..u64::MAX).find(|(_, slot)| is_wanted(slot) && !is_known(slot));
        let first_unknown = first_unknown.map(|(number, _)| number);
        self.due = None;
        for number in next..slots.end() {
            let slot = &mut slots[number];
            if !may_ask(slot) {
                continue;
            }
            // Unanswered gaps ride along in each new NACK. In a group all gaps do, as one symbol can serve them all.
            let rides_along = config.params.group || slot.first_nacked.is_some() && !config.is_self_timed;
            if rides_along || nack_at(number, slot) <= now {
                if is_known(slot) && !(has_uncovered && decoder.covers(number)) {
                    bitmap.add(number);
                    slot.first_nacked.get_or_insert(now);
                }
                let backoff = backoff(now - slot.since, latency, &config);
                slot.nack_at = slot.nack_at.max(retry_at + backoff);
            }
            self.due = earliest([self.due, Some(nack_at(number, slot))]);
        }

        let lacks_tail = is_due(self.tail_deadline(context), now);
        if lacks_tail {
            self.tail.on_asked(retry_at);
        }
        if bitmap.first.is_some() {
            self.last_asked = Some(now);
        }
        self.last_sent = now;
        self.owes_answer = false;
        if let Some(wanted) = &mut self.announcement {
            wanted.nack_at = retry_at + backoff(now - wanted.since, latency, &config);
        }
        Some(Nack {
            stream,
            seen,
            accounted: first_unknown.unwrap_or(slots.end()) as u32,
            wants_announcement: config.may_ask_announcement
                && (first_unknown.is_some() || self.announcement.is_some()),
            lacks_tail,
            first: bitmap.first.unwrap_or(next) as u32,
            bitmap: &bitmap.bytes,
        })
    }

    fn retry_interval(&self, context: &Context) -> Duration {
        if !context.nack.is_self_timed {
            return context.nack.params.nack_interval();
        }
        let answered_by = self.answer_time.unwrap_or(FIRST_ANSWER_TIME) * 5 / 4;
        answered_by.min(context.latency / 3).max(MIN_RETRY_INTERVAL)
    }

    fn wanted_at(&self, context: &Context) -> Option<Time> {
        let announcement = self.announcement.map(|wanted| wanted.nack_at);
        let answer = self.owes_answer.then_some(self.last_sent);
        earliest([self.due, announcement, answer, self.tail_deadline(context)])
    }

    /// On a link that loses nothing, watching each frame's tail would only cost timers. That is left to the next frame,
    /// unless it is far off.
    fn tail_deadline(&self, context: &Context) -> Option<Time> {
        let due = self.tail.deadline().filter(|_| context.nack.params.withholds_probes)?;
        if self.last_asked.is_some_and(|asked| due < asked + SessionParams::LOSS_MEMORY) {
            return Some(due);
        }
        let sparse_pause = SessionParams::sparse_pause(context.latency);
        (self.tail.frame_pause > sparse_pause).then(|| due + sparse_pause / 2)
    }
}

/// The further wait before a NACK is repeated, for a gap of this age.
///
/// The sender says how many quick tries get past the link's loss. An answer that takes twice as long is held up in a queue or a
/// stall, where repeats would only pile up.
fn backoff(age: Duration, latency: Duration, config: &NackConfig) -> Duration {
    let SessionParams { round_trip, nack_tries, .. } = config.params;
    let quick_tries = if config.is_self_timed { 0 } else { 2 * u32::from(nack_tries) };
    let params = &config.params;
    let patience = (params.unhurried_time() + params.nack_interval() * quick_tries)
        .min(latency.saturating_sub(round_trip));
    if age < patience && !config.is_self_timed {
        params.repeat_interval(age) - params.nack_interval()
    } else {
        (age.min(latency) + round_trip) / 4
    }
}

/// Holds back NACKs that the answer to another receiver's should settle.
pub(crate) fn suppress(gaps: Undelivered<'_>, numbers: Range<u64>, symbols: u8, context: &mut Context) {
    let Undelivered { slots, decoder, next, .. } = gaps;
    let numbers = slots.clip(numbers.start.max(next)..numbers.end);
    let is_lacking =
        |&(number, slot): &(u64, &Slot)| slot.state == SlotState::Missing && !decoder.covers(number);
    if slots.range(numbers.clone()).filter(is_lacking).count() > symbols.into() {
        return;
    }
    // The symbols follow their advert back to back.
    let quiet_until = context.now + ms(2) + context.nack.random_wait(&mut context.rng);
    for number in numbers {
        slots[number].nack_at = slots[number].nack_at.max(quiet_until);
    }
}

/// The numbers in one NACK.
#[derive(Debug, Default)]
pub(crate) struct Bitmap {
    first: Option<u64>,
    bytes: ArrayVec<u8, { BITMAP_BITS / 8 }>,
}

impl Bitmap {
    /// Numbers must rise.
    fn add(&mut self, number: u64) {
        let bit = (number - *self.first.get_or_insert(number)) as usize;
        if bit < BITMAP_BITS {
            while self.bytes.len() <= bit / 8 {
                self.bytes.push(0);
            }
            self.bytes[bit / 8] |= 0x80 >> (bit % 8);
        }
    }
}
