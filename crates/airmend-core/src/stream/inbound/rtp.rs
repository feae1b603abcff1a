//! One SSRC: numbers come from the packets, and a sender that starts again is followed.

use core::time::Duration;

use airmend_media::Rtp;

use super::announced::AnnouncedStream;
use super::context::Context;
use super::reorder::ReorderBuffer;
use super::slot::{Arrival, SlotState};
use super::tail::Step;
use crate::fec::{Fingerprint, RepairSymbol, symbol};
use crate::io::Datagram;
use crate::ring::{ORIGIN, widen16};
use crate::stream::probation::Candidate;
use crate::stream::sequence::{Aside, Fit, MAX_JUMP, Sequence, Stamp};
use crate::time::{Time, earliest, is_due};
use crate::wire::{Start, StreamId};

/// Stragglers from before a restart may come for this long.
const FORMER_MEMORY: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct RtpStream {
    pub buffer: ReorderBuffer,
    sequence: Sequence<Arrival>,
    /// When a packet last moved the stream on.
    advanced_at: Time,
    /// Its first number here, until the sender has said where it starts.
    uncounted_before: Option<u64>,
    /// The newest sequence number from before the latest restart, and when that was.
    former: Option<(u16, Time)>,
}

/// The number at which a stream starts, if that lies before the first that we have seen.
fn missed_start(start: Start, seen_from: u64) -> Option<u64> {
    let number = widen16(start.first as u16, seen_from);
    (number < seen_from && number + MAX_JUMP > seen_from).then_some(number)
}

impl RtpStream {
    /// A stream that two packets prove. They may have been through `announced`, and so may the one at its `start`.
    pub fn new(
        id: StreamId,
        start: Option<Start>,
        [first, second]: [&Candidate; 2],
        announced: &AnnouncedStream,
        context: &mut Context,
    ) -> Self {
        let first_number = ORIGIN + u64::from(first.sequence);
        let second_number = widen16(second.sequence, first_number);
        let mut copy = |fingerprint| announced.copy_of(fingerprint, &mut context.pool);
        let first_copy = copy(first.fingerprint);
        let seen_from = if first_copy.is_some() { first_number.min(second_number) } else { first_number + 1 };
        let mut copies = alloc::vec![(first_number, first_copy), (second_number, copy(second.fingerprint))];
        let mut earliest = seen_from;
        if let Some(start) = start
            && let Some(number) = missed_start(start, seen_from)
        {
            earliest = number;
            copies.push((number, copy(start.fingerprint)));
        }

        // Nothing may come before a packet that has been delivered.
        let delivered = copies.iter().filter(|(_, copy)| matches!(copy, Some((_, SlotState::Delivered))));
        let begin = delivered.map(|(number, _)| *number).max().unwrap_or(earliest);
        let mut buffer = ReorderBuffer::starting_at(id, begin);
        for (number, copy) in copies {
            match copy {
                Some((arrival, state)) if number >= begin => buffer.insert(number, arrival, state, context),
                Some((arrival, _)) => context.pool.recycle(arrival.symbol),
                None => {}
            }
        }
        let mut stream = Self::with_buffer(buffer, context.now);
        if let Some(start) = start {
            stream.on_late_start(start, context);
        }
        stream
    }

    /// A stream that starts with the first packet in this buffer.
    pub fn with_buffer(buffer: ReorderBuffer, now: Time) -> Self {
        let uncounted_before = Some(buffer.slots.first());
        Self { buffer, sequence: Sequence::default(), advanced_at: now, uncounted_before, former: None }
    }

    /// When the first of the packets came that may be a restart, while it is not known whether they are.
    pub fn in_doubt_since(&self) -> Option<Time> {
        self.sequence.odd().first().map(|odd| odd.stamp.at)
    }

    /// When it last took up a new run of numbers.
    pub fn restarted_at(&self) -> Option<Time> {
        self.former.map(|(_, at)| at)
    }

    /// Counts the packets as lost that lie between the stream's start and the first that could be delivered.
    pub fn on_late_start(&mut self, start: Start, context: &mut Context) {
        if let Some(begin) = self.uncounted_before.take()
            && let Some(number) = missed_start(start, begin)
        {
            context.accounting.stats.lost += begin - number;
        }
    }

    /// Whether it holds a packet or lacks one.
    pub fn is_waiting(&self) -> bool {
        !self.sequence.odd().is_empty() || !self.sequence.ahead().is_empty() || self.buffer.is_waiting()
    }

    pub fn is_idle(&self, context: &Context) -> bool {
        context.now - self.advanced_at > 2 * context.latency
    }

    pub fn on_media(
        &mut self,
        rtp: &Rtp<'_>,
        media: Datagram<'_>,
        fingerprint: Fingerprint,
        context: &mut Context,
    ) {
        let arrival = Arrival::new(media, fingerprint, Arrival::UNORDERED, context);
        self.buffer.expire(context);
        let (front, known_end) = (self.buffer.front, self.buffer.slots.end());
        self.admit(Aside { stamp: Stamp::new(context.now, rtp, fingerprint), packet: arrival }, context);
        if self.buffer.front > front {
            let step = match self.buffer.front {
                new if new <= known_end => Step::Repair,
                new if new == front + 1 => Step::Next,
                _ => Step::AfterGap,
            };
            self.buffer.nacks.tail.on_newest(context.now, rtp, step);
        }
        self.take_recovered(context);
    }

    pub fn on_repair(&mut self, repair: &RepairSymbol<'_>, context: &mut Context) {
        self.buffer.on_repair(repair, Duration::ZERO, context);
        self.take_recovered(context);
    }

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        earliest([
            self.buffer.deadline(context),
            self.buffer.nacks.deadline(context),
            self.odd_due(context),
            self.sequence.ahead().first().map(|oldest| oldest.stamp.at + context.wait(self.buffer.id)),
        ])
    }

    pub fn release(&mut self, context: &mut Context) {
        let is_overfull = self.sequence.odd().len() as u64 >= MAX_JUMP || context.pool.is_full();
        if is_overfull || is_due(self.odd_due(context), context.now) {
            self.resolve_odd(context);
        }
        self.release_in_order(context);
    }

    pub fn flush(&mut self, context: &mut Context) {
        self.resolve_odd(context);
        self.end_run(context);
    }

    pub fn close(mut self, context: &mut Context) {
        self.flush(context);
        self.dismiss_odd(context);
        self.buffer.restart_at(ORIGIN, &mut context.pool);
    }

    fn admit(&mut self, aside: Aside<Arrival>, context: &mut Context) {
        let stamp = aside.stamp;
        // A retransmission can outlast its slot in a slow link's queue.
        let number = stamp.number_in(&self.buffer);
        let is_forgotten =
            number < self.buffer.slots.first() && self.buffer.requested.contains(context.now, number);
        match if is_forgotten { Fit::BeforeStart } else { self.sequence.fit(&stamp, &self.buffer) } {
            Fit::At(number) if self.may_borrow_number(&stamp, number, context) => {
                self.buffer.extend_to(number + 1, Duration::ZERO, context);
                self.keep_ahead(aside, context);
            }
            Fit::At(number) => {
                let moves_on = number >= self.buffer.front;
                self.buffer.insert_arrived(number, aside.packet, context);
                if moves_on {
                    self.sequence.on_advance(&stamp, number);
                    self.advanced_at = context.now;
                    self.dismiss_odd(context);
                }
            }
            Fit::BeforeStart => {
                context.accounting.stats.late += 1;
                context.pool.recycle(aside.packet.symbol);
            }
            Fit::Leap => self.keep_ahead(aside, context),
            Fit::Odd => {
                if !self.sequence.keep_odd(aside) {
                    self.advanced_at = context.now;
                    self.dismiss_odd(context);
                }
            }
        }
    }

    /// Whether a packet may repeat the number of one that is lost. It then waits while that number is repaired, and the
    /// repair shows whose number it is.
    fn may_borrow_number(&self, stamp: &Stamp, number: u64, context: &Context) -> bool {
        let can_be_repaired = context.hears_agent || context.nack.may_ask_repair;
        let is_free = self.buffer.slots.get(number).is_none_or(|slot| slot.state == SlotState::Missing);
        !self.sequence.is_numbered(stamp.payload_type) && is_free && can_be_repaired
    }

    fn take_recovered(&mut self, context: &mut Context) {
        let id = self.buffer.id;
        let belongs = |number: u64, bytes: &[u8]| {
            Rtp::parse(bytes)
                .is_some_and(|rtp| Some(rtp.ssrc()) == id.ssrc && rtp.sequence() == number as u16)
        };
        while let Some(recovered) = self.buffer.pop_recovered(context, belongs) {
            if recovered.number >= self.buffer.front
                && let Some(rtp) = Rtp::parse(symbol::unwrap(&recovered.symbol))
            {
                self.buffer.nacks.tail.on_newest(context.now, &rtp, Step::Repair);
            }
            self.buffer.insert_recovered(recovered, context);
        }
    }

    /// A restart is followed once the old numbers have fallen silent. A lone odd packet waits for a second.
    fn odd_due(&self, context: &Context) -> Option<Time> {
        let overdue = self.in_doubt_since()? + context.latency;
        let silent = self.sequence.restart().map(|_| self.advanced_at + context.latency / 2);
        earliest([Some(overdue), silent])
    }

    fn resolve_odd(&mut self, context: &mut Context) {
        let Some(first) = self.sequence.restart() else { return self.dismiss_odd(context) };
        let odd = self.sequence.take_odd();
        self.end_run(context);

        // An outage that is too long to repair looks like a restart, but its packets are lost.
        let first_packet = odd.iter().find(|odd| odd.stamp.sequence == first as u16);
        let resumes_at = first_packet.and_then(|first| self.sequence.number_after_outage(&first.stamp));
        let lost = resumes_at.map_or(0, |number| number.saturating_sub(self.buffer.next));
        context.accounting.stats.lost += lost;
        context.watch.counts.known += lost;

        self.former = Some((self.buffer.front as u16, context.now));
        self.buffer.restart_at(first, &mut context.pool);
        self.sequence = Sequence::default();
        for aside in odd {
            self.admit(aside, context);
            self.release_in_order(context);
            self.dismiss_odd(context);
        }
    }

    /// Delivers or gives up all of the present run of numbers.
    fn end_run(&mut self, context: &mut Context) {
        while let Some(aside) = self.sequence.take_ahead(|_, _| true) {
            self.dismiss(aside, context);
        }
        self.buffer.release_all(context);
    }

    fn keep_ahead(&mut self, aside: Aside<Arrival>, context: &mut Context) {
        if let Some(original) =
            self.sequence.take_ahead(|_, kept| kept.fingerprint == aside.stamp.fingerprint)
        {
            context.accounting.stats.duplicates += 1;
            context.pool.recycle(aside.packet.symbol);
            // If it was waiting for its number's repair, this is the repair.
            if self.buffer.slots.get(original.stamp.number_in(&self.buffer)).is_some() {
                self.dismiss(original, context);
            } else {
                self.sequence.keep_ahead(original);
            }
        } else if let Some(oldest) = self.sequence.keep_ahead(aside) {
            self.dismiss(oldest, context);
        }
    }

    /// Releases what is in order, with the packets from ahead whose wait is over.
    fn release_in_order(&mut self, context: &mut Context) {
        while let Some(aside) = self.sequence.take_ahead(|sequence, stamp| {
            let slot = self.buffer.slots.get(stamp.number_in(&self.buffer));
            let is_settled = slot.is_some_and(|slot| {
                slot.state != SlotState::Missing || sequence.is_numbered(stamp.payload_type)
            });
            is_settled || stamp.at + context.wait(self.buffer.id) <= context.now
        }) {
            if aside.stamp.is_repeat_in(&self.buffer) {
                // It follows the packet whose number it has.
                self.buffer.release(context);
            }
            self.dismiss(aside, context);
        }
        self.buffer.release(context);
    }

    /// The odd packets were no restart.
    fn dismiss_odd(&mut self, context: &mut Context) {
        for aside in self.sequence.take_odd() {
            self.dismiss(aside, context);
        }
    }

    /// Gives a packet its slot, if the stream has one for it by now. Of the others, the player gets all that cannot be
    /// old copies: those of a second camera with this SSRC, of one that bends the rules, or of a protocol that only looks
    /// like RTP.
    fn dismiss(&mut self, Aside { stamp, packet }: Aside<Arrival>, context: &mut Context) {
        let slots = &self.buffer.slots;
        let number = stamp.number_in(&self.buffer);
        let is_repeat = stamp.is_repeat_in(&self.buffer);
        if !is_repeat && (slots.first()..=slots.end()).contains(&number) {
            self.sequence.on_numbered(stamp.payload_type);
            return self.buffer.insert_arrived(number, packet, context);
        }

        if is_repeat || !self.may_be_old(stamp.sequence, context.now) {
            context.deliver(self.buffer.id, packet.datagram(), Some(stamp.fingerprint));
            context.accounting.stats.delivered += 1;
        } else {
            context.accounting.stats.late += 1;
        }
        context.pool.recycle(packet.symbol);
    }

    /// Whether a number lies just before those that are known, or before the end of the run that was restarted.
    fn may_be_old(&self, sequence: u16, now: Time) -> bool {
        let lies_just_before = |newest: u16| u64::from(newest.wrapping_sub(sequence)) < MAX_JUMP;
        let former_end = self.former.filter(|&(_, at)| now - at < FORMER_MEMORY).map(|(end, _)| end);
        lies_just_before(self.buffer.slots.first() as u16)
            || former_end.is_some_and(|end| lies_just_before(end.wrapping_sub(1)))
    }
}
