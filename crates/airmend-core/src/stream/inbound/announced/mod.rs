//! Datagrams without sequence numbers. The sender's announcements bind their fingerprints to numbers.
//!
//! ```text
//!               an announcement                    the link falls silent
//! PassThrough ─────────────────▶ Synchronized ◀─────────────────────────▶ Interrupted
//!      ▲                              │               an announcement          │
//!      └──────────────────────────────┴────────────────────────────────────────┘
//!        datagrams come but no announcements do, the numbers jump, or the sender changes
//! ```

mod by_content;
mod lapse;
mod unnumbered;

use alloc::collections::VecDeque;
use core::time::Duration;

use self::by_content::Announced;
use self::lapse::Lapse;
use self::unnumbered::Unnumbered;
use super::context::Context;
use super::reorder::ReorderBuffer;
use super::slot::{Arrival, SlotState};
use crate::fec::{BufferPool, Fingerprint, RepairSymbol};
use crate::io::Datagram;
use crate::ring::{self, MAX_SLOTS, ORIGIN};
use crate::stream::sequence::{MAX_JUMP, Numbers};
use crate::tally::Outcome;
use crate::time::{Time, earliest, is_due, ms};
use crate::wire::{MAX_RTP_STREAMS, StreamId};

/// An announcement is normally here within this time of its datagram: the announcer's period, and some jitter.
const ANNOUNCEMENT_WAIT: Duration = ms(6);

/// A datagram that passed unnumbered is remembered at least this long, so that it is not recovered as well.
const PASSED_MEMORY: Duration = ms(500);

/// The most datagrams that are still watched for when the numbering starts afresh.
const MAX_OVERDUE: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// No announcements are coming, so datagrams are delivered as they arrive.
    PassThrough,
    /// Each datagram waits for its announcement, and is delivered by its number.
    Synchronized { since: Time },
    /// As `Synchronized`, but a stall or an outage cut off an announcement, and its datagrams had to go without it.
    Interrupted { since: Time },
}

/// What a datagram turns out to be, when its whole budget has passed and no announcement has claimed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Unclaimed {
    /// A copy of one that has a number.
    Duplicate,
    /// One that the sender never saw, or numbered elsewhere. The numbers themselves are sound.
    Outsider,
    /// One of the last to arrive before the link fell silent. Its announcement may yet come.
    CutOff,
    /// The sign that announcements have stopped.
    LostSync,
}

/// A datagram whose turn passed under an earlier numbering. If it still comes, it is late.
#[derive(Clone, Copy, Debug)]
struct Overdue {
    fingerprint: Fingerprint,
    until: Time,
}

/// How far each thing has got, in the order of arrival.
#[derive(Clone, Copy, Debug, Default)]
struct Progress {
    arrived: u64,
    /// The latest to have been given a number.
    numbered: u64,
    /// The latest to arrive before the latest announcement.
    before_announcement: u64,
    /// Up to this one, none needs a further NACK for its announcement.
    requested: u64,
    /// The last to pass when the stream was interrupted.
    cut_off: u64,
}

#[derive(Debug)]
pub(crate) struct AnnouncedStream {
    state: State,
    buffer: ReorderBuffer,
    /// Not yet announced, and held.
    waiting: Unnumbered,
    /// Not yet announced, and delivered.
    passed: Unnumbered,
    overdue: VecDeque<Overdue>,
    /// The latest first packets of RTP streams. The sender may have taken one for a second, and never announce it.
    adopted: VecDeque<Fingerprint>,
    progress: Progress,
    lapse: Lapse,
}

impl AnnouncedStream {
    pub fn new(channel: u8) -> Self {
        Self {
            state: State::PassThrough,
            buffer: ReorderBuffer::starting_at(StreamId::announced(channel), ORIGIN),
            waiting: Unnumbered::default(),
            passed: Unnumbered::default(),
            overdue: VecDeque::new(),
            adopted: VecDeque::new(),
            progress: Progress::default(),
            lapse: Lapse::default(),
        }
    }

    /// The reorder buffer, while its numbers are in use.
    pub fn buffer_mut(&mut self) -> Option<&mut ReorderBuffer> {
        self.is_synchronized().then_some(&mut self.buffer)
    }

    /// Whether what arrives at this time may have set out before the numbers that we know.
    pub fn is_settling(&self, at: Time, context: &Context) -> bool {
        match self.state {
            State::PassThrough => true,
            State::Synchronized { since } | State::Interrupted { since } => at < since + context.latency,
        }
    }

    pub fn on_media(&mut self, media: Datagram<'_>, fingerprint: Fingerprint, context: &mut Context) {
        self.overdue.retain(|overdue| overdue.until > context.now);
        if let Some(index) = self.overdue.iter().position(|overdue| overdue.fingerprint == fingerprint) {
            self.overdue.remove(index);
            context.accounting.stats.late += 1;
            return;
        }
        self.progress.arrived += 1;
        let arrival = Arrival::new(media, fingerprint, self.progress.arrived, context);
        if self.state == State::PassThrough {
            self.pass_unless_duplicate(arrival, context);
        } else if let Some(number) = self.buffer.open_slot_for(fingerprint) {
            self.buffer.insert_arrived(number, arrival, context);
            self.buffer.fill_twins(fingerprint, context);
            self.take_recovered(context);
        } else {
            if let Some(number) =
                self.buffer.lately_recovered(fingerprint, context.now.before(context.latency))
            {
                self.buffer.nacks.on_known_arrived(
                    number,
                    0,
                    &self.buffer.slots[number],
                    arrival.at,
                    context,
                );
                self.buffer.nacks.on_arrived(number, arrival.at, context);
            }
            self.waiting.push(arrival);
        }
    }

    pub fn on_announcement(&mut self, first: u32, fingerprints: &[Fingerprint], context: &mut Context) {
        if fingerprints.len() as u64 >= MAX_JUMP {
            return;
        }
        let first = self.buffer.widen(first);
        let end = first + fingerprints.len() as u64;
        if self.is_synchronized() && !self.buffer.extend_to(end, Duration::ZERO, context) {
            self.flush(context);
        }
        if self.state == State::PassThrough {
            self.synchronize(first, fingerprints, context);
        }
        if let State::Interrupted { since } = self.state {
            self.state = State::Synchronized { since };
        }
        self.progress.before_announcement = self.progress.arrived;
        for number in self.buffer.slots.clip(first..end) {
            self.bind(number, fingerprints[(number - first) as usize], context);
        }
        self.take_recovered(context);
    }

    pub fn on_repair(&mut self, repair: &RepairSymbol<'_>, context: &mut Context) {
        if self.is_synchronized() {
            self.buffer.on_repair(repair, ANNOUNCEMENT_WAIT, context);
            self.take_recovered(context);
        }
    }

    /// The stream starts with this number, and none of it has been delivered.
    pub fn begin_at(&mut self, first: u32, context: &mut Context) {
        if !self.is_synchronized() {
            self.renumber(self.buffer.widen(first), context);
            self.hold_unannounced(context);
        }
    }

    /// Has datagrams wait for their announcements from now on.
    pub fn hold_unannounced(&mut self, context: &Context) {
        if !self.is_synchronized() {
            self.state = State::Synchronized { since: context.now };
        }
    }

    /// Whether this datagram waits for its announcement.
    pub fn holds(&self, fingerprint: Fingerprint) -> bool {
        self.waiting.newest_with(fingerprint).is_some()
    }

    /// Whether this datagram has come lately.
    pub fn has_carried(&self, fingerprint: Fingerprint) -> bool {
        self.holds(fingerprint)
            || self.passed.newest_with(fingerprint).is_some()
            || self.buffer.twin(fingerprint).is_some()
    }

    /// Whether this datagram has been announced, and is still waited for.
    pub fn lacks(&self, fingerprint: Fingerprint) -> bool {
        self.is_synchronized() && self.buffer.open_slot_for(fingerprint).is_some()
    }

    /// Whether it holds a datagram or lacks one.
    pub fn is_waiting(&self) -> bool {
        self.waiting.len() > 0 || self.is_synchronized() && self.buffer.is_waiting()
    }

    /// A new sender numbers afresh.
    pub fn on_new_sender(&mut self, context: &mut Context) {
        self.flush(context);
        self.renumber(ORIGIN, context);
        self.lapse = Lapse::default();
    }

    /// An RTP stream has taken charge of a datagram that came here.
    pub fn on_adopted(&mut self, fingerprint: Fingerprint) {
        self.adopted.push_front(fingerprint);
        self.adopted.truncate(MAX_RTP_STREAMS);
    }

    /// A copy of a recent datagram, and whether it is still held or has been delivered.
    pub fn copy_of(&self, fingerprint: Fingerprint, pool: &mut BufferPool) -> Option<(Arrival, SlotState)> {
        let mut copy = |symbol, at, class| Arrival {
            symbol: pool.copy(symbol),
            fingerprint,
            at,
            held_since: at,
            class,
            order: Arrival::UNORDERED,
        };
        if let Some(passed) = self.passed.newest_with(fingerprint) {
            return Some((copy(&passed.symbol, passed.at, passed.class), SlotState::Delivered));
        }
        if let Some((slot, symbol)) = self.buffer.twin(fingerprint) {
            let state = if let SlotState::Held(_) = slot.state { slot.state } else { SlotState::Delivered };
            return Some((copy(symbol, slot.since, slot.class), state));
        }
        // One that waits may be the original of one that has been recovered and delivered, so those come last.
        let waiting = self.waiting.newest_with(fingerprint)?;
        Some((copy(&waiting.symbol, waiting.at, waiting.class), SlotState::Held(Outcome::Arrived)))
    }

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        let unclaimed = self.waiting.oldest().map(|oldest| oldest.held_since + context.wait(self.buffer.id));
        let nack = self.buffer.nacks.deadline(context).filter(|_| self.is_synchronized());
        earliest([self.buffer.deadline(context), unclaimed, self.request_at(context), nack])
    }

    pub fn release(&mut self, context: &mut Context) {
        while let Some(oldest) = self.waiting.oldest()
            && (oldest.held_since + context.wait(self.buffer.id) <= context.now
                || self.waiting.len() as u64 > MAX_SLOTS
                || context.pool.is_full())
        {
            self.stop_waiting_for(self.judge_unclaimed(oldest, context), context);
        }
        self.buffer.release(context);

        // What passed during an interruption must be known again when its announcement comes at last.
        let memory = if self.is_synchronized() {
            ring::memory(context.latency)
        } else {
            PASSED_MEMORY.max(2 * context.latency)
        };
        let forgotten = context.now.before(memory);
        while let Some(oldest) = self.passed.oldest()
            && (oldest.at < forgotten || self.passed.len() as u64 > MAX_JUMP || context.pool.is_full())
        {
            self.passed.forget_oldest(1, &mut context.pool);
        }
    }

    /// Has the next NACK ask for announcements that should have come by now.
    pub fn request_overdue_announcements(&mut self, context: &Context) {
        while is_due(self.request_at(context), context.now)
            && let Some(&Arrival { order, fingerprint, at, .. }) = self.first_unrequested()
        {
            self.progress.requested = order;
            if self.buffer.announced(fingerprint) == Announced::Never {
                self.buffer.nacks.want_announcement(at, context);
            }
        }
        let answered = self.progress.numbered.max(self.progress.before_announcement);
        if self.waiting.newest().is_none_or(|newest| newest.order <= answered) {
            self.buffer.nacks.got_announcement();
        }
    }

    /// Delivers everything in the best order known, and passes datagrams through until announcements resume.
    pub fn flush(&mut self, context: &mut Context) {
        while let Some(slot) = self.buffer.slots.get(self.buffer.next) {
            if slot.fingerprint.is_some() {
                self.buffer.release_next(context);
            } else {
                self.flush_unannounced(context);
            }
        }
        let has_had_numbers = self.buffer.slots.len() > 0 || !self.buffer.is_young();
        if self.is_synchronized() && has_had_numbers {
            self.lapse.begin(self.passed.orders_after(self.progress.numbered));
        }
        self.pass_waiting_before(u64::MAX, context);
        self.state = State::PassThrough;
    }

    /// Numbers that were never announced stand for the datagrams that arrived before the next announced one.
    fn flush_unannounced(&mut self, context: &mut Context) {
        let rest = self.buffer.next..self.buffer.slots.end();
        let anchor = self
            .buffer
            .slots
            .range(rest.clone())
            .find(|(_, slot)| slot.state == SlotState::Held(Outcome::Arrived));
        let (end, order) = anchor.map_or((rest.end, u64::MAX), |(number, slot)| (number, slot.order));
        let passed = self.pass_waiting_before(order, context);
        for (index, number) in (rest.start..end).enumerate() {
            self.buffer.slots[number].state =
                if index < passed { SlotState::Skipped } else { SlotState::Missing };
            self.buffer.release_next(context);
        }
    }

    fn is_synchronized(&self) -> bool {
        self.state != State::PassThrough
    }

    /// Takes up an announcement's numbers. What has passed, and any gap in it, is history and is not recovered.
    fn synchronize(&mut self, first: u64, fingerprints: &[Fingerprint], context: &mut Context) {
        let end = first + fingerprints.len() as u64;
        let released = self.buffer.next;
        let is_other_numbering = first > released
            || first < self.buffer.slots.first() && end > released
            || end + MAX_JUMP < released;
        if is_other_numbering {
            self.renumber(first, context);
        } else if end <= released {
            return;
        }
        self.buffer.extend_to(end, Duration::ZERO, context);
        self.state = State::Synchronized { since: context.now };

        let has_missed_start = first == ORIGIN && self.progress.arrived == 0;
        let unmatched = if has_missed_start { first } else { end };
        let resume = self.match_passed(first, fingerprints, context).unwrap_or(unmatched);
        for number in self.buffer.next..resume {
            let slot = &mut self.buffer.slots[number];
            if slot.is_open() {
                slot.state = SlotState::Skipped;
            }
            slot.fingerprint = Some(fingerprints[(number - first) as usize]);
        }
        context.accounting.stats.lost += self.lapse.end(resume.saturating_sub(released));
        self.buffer.next = resume;
        self.buffer.front = resume;
    }

    /// Gives numbers to the datagrams that have passed. If any gets one, returns the number at which delivery resumes.
    fn match_passed(
        &mut self,
        first: u64,
        fingerprints: &[Fingerprint],
        context: &mut Context,
    ) -> Option<u64> {
        let end = first + fingerprints.len() as u64;
        let newest = self.passed.newest().map(|arrival| arrival.order);
        let mut resume = None;
        let mut unmatched = self.passed.len();
        // From the newest back, as only the newest of several identical datagrams can be this one.
        for number in (self.buffer.next..end).rev() {
            let fingerprint = fingerprints[(number - first) as usize];
            if let Some((earlier, arrival)) = self.passed.take_newest_among(unmatched, fingerprint) {
                resume.get_or_insert(if Some(arrival.order) == newest { number + 1 } else { end });
                unmatched = earlier;
                self.buffer.insert(number, arrival, SlotState::Delivered, context);
            }
        }
        if resume.is_some() {
            // Earlier arrivals have earlier numbers, unless they are recent enough to have overtaken these.
            let settled = self.passed.count_before(context.now.before(context.latency / 2));
            self.passed.forget_oldest(unmatched.min(settled), &mut context.pool);
        }
        resume
    }

    fn renumber(&mut self, first: u64, context: &mut Context) {
        let never_came =
            self.buffer.slots.range(0..u64::MAX).rev().filter(|(_, slot)| slot.order == Arrival::RECOVERED);
        for (_, slot) in never_came.take(MAX_OVERDUE) {
            if let Some(fingerprint) = slot.fingerprint
                && self.buffer.announced(fingerprint) == Announced::Once
            {
                self.overdue.push_front(Overdue { fingerprint, until: slot.since + 2 * context.latency });
            }
        }
        self.overdue.truncate(MAX_OVERDUE);
        self.buffer.restart_at(first, &mut context.pool);
    }

    /// Gives a number its fingerprint, and its datagram if that is at hand.
    fn bind(&mut self, number: u64, fingerprint: Fingerprint, context: &mut Context) {
        let slot = &mut self.buffer.slots[number];
        if slot.fingerprint.is_some() {
            return;
        }
        slot.fingerprint = Some(fingerprint);
        if let Some(arrival) = self.waiting.take_oldest_with(fingerprint) {
            self.progress.numbered = self.progress.numbered.max(arrival.order);
            self.buffer.insert(number, arrival, SlotState::Held(Outcome::Arrived), context);
            self.buffer.fill_twins(fingerprint, context);
            return;
        }
        if self.buffer.copy_twin(number, fingerprint, context) {
            return;
        }
        if let Some(arrival) = self.passed.take_oldest_with(fingerprint) {
            context.accounting.stats.lost += self.lapse.on_numbered_later(arrival.order);
            self.buffer.insert(number, arrival, SlotState::Delivered, context);
            self.buffer.skip_to = self.buffer.skip_to.max(number);
        } else {
            self.buffer.slots[number].nack_at = self.buffer.nacks.schedule(Duration::ZERO, context);
        }
    }

    fn take_recovered(&mut self, context: &mut Context) {
        if self.passed.newest().is_some_and(|last| self.may_lie_ahead(last, context)) {
            return;
        }
        while let Some(recovered) = self.buffer.pop_recovered(context, |_, _| true) {
            let fingerprint = recovered.fingerprint;
            // Repair can outrun the announcement, and so recover a datagram that is already waiting.
            self.bind(recovered.number, fingerprint, context);
            self.buffer.insert_recovered(recovered, context);
            self.buffer.fill_twins(fingerprint, context);
        }
    }

    /// Whether a datagram that has passed may yet prove to lie beyond a recovered one, which then has missed its turn.
    fn may_lie_ahead(&self, passed: &Arrival, context: &Context) -> bool {
        let later_is_numbered = self.progress.numbered > passed.order;
        if passed.order == self.progress.cut_off {
            !(later_is_numbered && self.all_undelivered_are_announced())
        } else {
            passed.order > self.progress.numbered && context.now < passed.at + context.latency / 2
        }
    }

    fn all_undelivered_are_announced(&self) -> bool {
        self.buffer.slots.range(self.buffer.next..u64::MAX).all(|(_, slot)| slot.fingerprint.is_some())
    }

    fn first_unrequested(&self) -> Option<&Arrival> {
        self.waiting.first_after(self.progress.requested.max(self.progress.numbered))
    }

    fn request_at(&self, context: &Context) -> Option<Time> {
        let arrival = self.first_unrequested().filter(|_| context.nack.may_ask_announcement)?;
        Some(arrival.at + ANNOUNCEMENT_WAIT)
    }

    fn judge_unclaimed(&self, arrival: &Arrival, context: &Context) -> Unclaimed {
        let is_left_out = self.progress.before_announcement >= arrival.order;
        let is_duplicate = match self.buffer.announced(arrival.fingerprint) {
            Announced::Never => false,
            Announced::Once => is_left_out || self.buffer.is_copy(arrival, context.latency),
            Announced::Repeatedly => is_left_out,
        };
        let was_passed_over = self.progress.numbered > arrival.order && self.all_undelivered_are_announced();
        if is_duplicate {
            Unclaimed::Duplicate
        } else if was_passed_over
            || self.adopted.contains(&arrival.fingerprint)
            || self.is_straggler(arrival, context)
        {
            Unclaimed::Outsider
        } else if self.waiting.newest().is_some_and(|newest| context.now - newest.at > context.latency / 2) {
            Unclaimed::CutOff
        } else {
            Unclaimed::LostSync
        }
    }

    /// Ends the wait of the oldest datagram.
    fn stop_waiting_for(&mut self, oldest: Unclaimed, context: &mut Context) {
        match (oldest, self.state) {
            (Unclaimed::CutOff, State::Synchronized { since }) => {
                self.flush(context);
                self.state = State::Interrupted { since };
                self.progress.cut_off = self.progress.arrived;
            }
            (Unclaimed::CutOff | Unclaimed::LostSync, _) => self.flush(context),
            (Unclaimed::Duplicate, _) => {
                if let Some(arrival) = self.waiting.pop_oldest() {
                    self.drop_duplicate(arrival, context);
                }
            }
            (Unclaimed::Outsider, _) => {
                if let Some(arrival) = self.waiting.pop_oldest() {
                    self.pass(arrival, context);
                }
            }
        }
    }

    /// Whether later ones have gone ahead of it, and its number is one that we never learnt.
    fn is_straggler(&self, arrival: &Arrival, context: &Context) -> bool {
        let is_before_our_numbers =
            self.progress.numbered > arrival.order && self.is_settling(arrival.at, context);
        (is_before_our_numbers || self.fits_a_closed_gap(arrival, context))
            && !self.adopted.contains(&arrival.fingerprint)
    }

    /// Whether a number of its time was given up unannounced, and a later arrival or a recovered datagram has been
    /// delivered since.
    fn fits_a_closed_gap(&self, arrival: &Arrival, context: &Context) -> bool {
        let released = self.buffer.slots.range(0..self.buffer.next).rev().map(|(_, slot)| slot);
        released
            .take_while(|slot| slot.since + context.latency > arrival.at)
            .skip_while(|slot| slot.order <= arrival.order && !slot.was_recovered())
            .any(|slot| slot.fingerprint.is_none())
    }

    /// Returns how many were delivered.
    fn pass_waiting_before(&mut self, order: u64, context: &mut Context) -> usize {
        let before = self.passed.len();
        while self.waiting.oldest().is_some_and(|oldest| oldest.order < order)
            && let Some(arrival) = self.waiting.pop_oldest()
        {
            self.pass_unless_duplicate(arrival, context);
        }
        self.passed.len() - before
    }

    fn pass_unless_duplicate(&mut self, arrival: Arrival, context: &mut Context) {
        if self.buffer.is_copy(&arrival, context.latency) {
            self.drop_duplicate(arrival, context);
        } else {
            self.pass(arrival, context);
        }
    }

    /// Delivers a datagram without a number, unless that would be out of order.
    fn pass(&mut self, arrival: Arrival, context: &mut Context) {
        if self.is_straggler(&arrival, context) {
            context.accounting.stats.late += 1;
            context.pool.recycle(arrival.symbol);
            return;
        }
        if context.deliver(self.buffer.id, arrival.datagram(), Some(arrival.fingerprint)) {
            context.accounting.stats.delivered += 1;
        }
        self.lapse.on_passed(arrival.order);
        self.passed.push(arrival);
    }

    fn drop_duplicate(&mut self, arrival: Arrival, context: &mut Context) {
        match self.buffer.slots_with(arrival.fingerprint).next() {
            Some(original) if original.state == SlotState::Skipped => context.accounting.stats.late += 1,
            _ => context.accounting.stats.duplicates += 1,
        }
        context.pool.recycle(arrival.symbol);
    }
}
