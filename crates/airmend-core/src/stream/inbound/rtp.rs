//! One SSRC: numbers come from the packets, and a sender that starts again is followed.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Rtp;

use super::announced::AnnouncedStream;
use super::context::Context;
use super::reorder::ReorderBuffer;
use super::slot::{Arrival, SlotState};
use super::tail::Step;
use crate::fec::{Fingerprint, RepairSymbol, symbol};
use crate::io::Datagram;
use crate::ring::{MAX_JUMP, MAX_LEAP, ORIGIN, widen16};
use crate::stream::probation::Candidate;
use crate::time::{Time, earliest, is_due};
use crate::wire::{Start, StreamId};

/// How far before a young stream's first packet a reordered one may lie. It is past RFC 3550's `MAX_MISORDER`, as a
/// whole key frame may be retransmitted.
const MAX_MISORDER: u64 = 256;

/// How many of the latest outliers are searched for a number that comes twice.
const REUSE_SEARCH: usize = 64;

/// The most lone packets from far ahead that are held, such as the survivors of an outage.
const MAX_LEAPS: usize = 8;

/// Stragglers from before a restart may come for this long.
const FORMER_MEMORY: Duration = Duration::from_secs(10);

/// A packet that does not fit the stream's numbers: a straggler, or the first after a restart under the same SSRC.
#[derive(Debug)]
struct Outlier {
    sequence: u16,
    arrival: Arrival,
    /// Its number was used by other bytes, so it is not a copy of anything delivered.
    is_novel: bool,
}

#[derive(Debug)]
pub(crate) struct RtpStream {
    pub buffer: ReorderBuffer,
    outliers: Vec<Outlier>,
    /// Packets from far ahead, until the stream bears them out. The oldest comes first.
    leaps: Vec<Outlier>,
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
        let mut stream = Self {
            buffer,
            outliers: Vec::new(),
            leaps: Vec::new(),
            advanced_at: context.now,
            uncounted_before: Some(begin),
            former: None,
        };
        if let Some(start) = start {
            stream.on_late_start(start, context);
        }
        stream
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
        !self.outliers.is_empty() || !self.leaps.is_empty() || self.buffer.is_waiting()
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
        self.admit(rtp.sequence(), arrival, context);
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
            self.outliers_due(context),
            self.leap_due(context),
        ])
    }

    pub fn release(&mut self, context: &mut Context) {
        let is_overfull = self.outliers.len() as u64 >= MAX_JUMP || context.pool.is_full();
        if is_overfull || is_due(self.outliers_due(context), context.now) {
            self.resolve_outliers(context);
        }
        self.settle_due_leaps(context);
        self.buffer.release(context);
    }

    pub fn flush(&mut self, context: &mut Context) {
        self.resolve_outliers(context);
        self.settle_all_leaps(context);
        self.buffer.release_all(context);
    }

    pub fn close(mut self, context: &mut Context) {
        self.flush(context);
        self.dismiss_outliers(context);
        self.buffer.restart_at(ORIGIN, &mut context.pool);
    }

    fn admit(&mut self, sequence: u16, arrival: Arrival, context: &mut Context) {
        let ReorderBuffer { ref slots, front, is_trimmed, .. } = self.buffer;
        let number = widen16(sequence, front);
        let is_novel = self.is_novel(sequence, &arrival);
        let is_borne_out = self.leaps.iter().any(|leap| Rtp::are_close(leap.sequence, sequence));
        let is_lone_leap = number >= slots.end() + MAX_LEAP && !is_borne_out;
        let is_straggler = || {
            !is_trimmed && number + MAX_MISORDER >= slots.first()
                || self.buffer.requested.contains(context.now, number)
        };
        if number < slots.first() && is_straggler() {
            context.accounting.stats.late += 1;
            context.pool.recycle(arrival.symbol);
        } else if is_novel || number < slots.first() || number >= front + MAX_JUMP {
            self.hold_outlier(Outlier { sequence, arrival, is_novel }, context);
        } else if is_lone_leap {
            self.hold_leap(Outlier { sequence, arrival, is_novel }, context);
        } else {
            self.buffer.insert_arrived(number, arrival, context);
            if number >= front {
                self.advanced_at = context.now;
                self.dismiss_outliers(context);
            }
        }
    }

    /// Whether its number has been used by other bytes.
    fn is_novel(&self, sequence: u16, arrival: &Arrival) -> bool {
        let slot = self.buffer.slots.get(widen16(sequence, self.buffer.front));
        slot.and_then(|slot| slot.fingerprint).is_some_and(|known| known != arrival.fingerprint)
    }

    fn take_recovered(&mut self, context: &mut Context) {
        let id = self.buffer.id;
        let belongs = |number: u64, bytes: &[u8]| {
            Rtp::parse(bytes)
                .is_some_and(|rtp| StreamId::Rtp(rtp.ssrc()) == id && rtp.sequence() == number as u16)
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

    fn hold_outlier(&mut self, outlier: Outlier, context: &mut Context) {
        // Two different packets with one number are no restarted RTP stream.
        let reuses_number = self.outliers.iter().rev().take(REUSE_SEARCH).any(|earlier| {
            earlier.sequence == outlier.sequence && earlier.arrival.fingerprint != outlier.arrival.fingerprint
        });
        self.outliers.push(outlier);
        if reuses_number {
            self.advanced_at = context.now;
            self.dismiss_outliers(context);
        }
    }

    /// The sequence number of the latest outlier, if the one before bears out a restart (RFC 3550, appendix A.1).
    fn restarted_sequence(&self) -> Option<u16> {
        let [.., earlier, later] = &self.outliers[..] else { return None };
        Rtp::are_close(earlier.sequence, later.sequence).then_some(later.sequence)
    }

    /// A restart is followed once the old numbers have fallen silent. A lone outlier waits for a second.
    fn outliers_due(&self, context: &Context) -> Option<Time> {
        let overdue = self.outliers.first()?.arrival.at + context.latency;
        let silent = self.restarted_sequence().map(|_| self.advanced_at + context.latency / 2);
        earliest([Some(overdue), silent])
    }

    fn resolve_outliers(&mut self, context: &mut Context) {
        let Some(sequence) = self.restarted_sequence() else { return self.dismiss_outliers(context) };
        let latest = ORIGIN + u64::from(sequence);
        let numbers = self.outliers.iter().map(|outlier| widen16(outlier.sequence, latest));
        let first = numbers.filter(|number| number + MAX_JUMP > latest).min().unwrap_or(latest);
        self.settle_all_leaps(context);
        self.buffer.release_all(context);
        self.former = Some((self.buffer.front as u16, context.now));
        self.buffer.restart_at(first, &mut context.pool);
        for Outlier { sequence, arrival, .. } in core::mem::take(&mut self.outliers) {
            self.admit(sequence, arrival, context);
            self.settle_due_leaps(context);
            self.buffer.release(context);
            self.dismiss_outliers(context);
        }
    }

    fn hold_leap(&mut self, leap: Outlier, context: &mut Context) {
        if self.leaps.iter().any(|held| held.arrival.fingerprint == leap.arrival.fingerprint) {
            context.accounting.stats.duplicates += 1;
            return context.pool.recycle(leap.arrival.symbol);
        }
        if self.leaps.len() == MAX_LEAPS {
            self.settle_leap(0, context);
        }
        self.leaps.push(leap);
    }

    fn leap_due(&self, context: &Context) -> Option<Time> {
        Some(self.leaps.first()?.arrival.at + context.latency)
    }

    /// Settles the leaps that the stream has reached, and those that have waited for the budget.
    fn settle_due_leaps(&mut self, context: &mut Context) {
        let end = self.buffer.slots.end();
        while let Some(index) = self.leaps.iter().position(|leap| {
            widen16(leap.sequence, end) < end || leap.arrival.at + context.latency <= context.now
        }) {
            self.settle_leap(index, context);
        }
    }

    fn settle_all_leaps(&mut self, context: &mut Context) {
        while !self.leaps.is_empty() {
            self.settle_leap(0, context);
        }
    }

    fn settle_leap(&mut self, index: usize, context: &mut Context) {
        let leap = self.leaps.remove(index);
        let is_novel = self.is_novel(leap.sequence, &leap.arrival);
        self.dismiss(Outlier { is_novel, ..leap }, context);
    }

    /// They were no restart.
    fn dismiss_outliers(&mut self, context: &mut Context) {
        for outlier in core::mem::take(&mut self.outliers) {
            self.dismiss(outlier, context);
        }
    }

    /// Gives an outlier its slot, if the stream has one for it by now. Of the others, the player gets all that cannot be
    /// old copies: those of a second camera with this SSRC, of one that bends the rules, or of a protocol that only looks
    /// like RTP.
    fn dismiss(&mut self, Outlier { sequence, arrival, is_novel }: Outlier, context: &mut Context) {
        let slots = &self.buffer.slots;
        let number = widen16(sequence, self.buffer.front);
        if !is_novel && (slots.first()..=slots.end()).contains(&number) {
            return self.buffer.insert_arrived(number, arrival, context);
        }
        let lies_just_before = |newest: u16| u64::from(newest.wrapping_sub(sequence)) < MAX_JUMP;
        let may_be_old = lies_just_before(slots.first() as u16)
            || self.former.is_some_and(|(end, at)| {
                context.now - at < FORMER_MEMORY && lies_just_before(end.wrapping_sub(1))
            });
        if is_novel || !may_be_old {
            context.deliver(self.buffer.id, arrival.datagram(), Some(arrival.fingerprint));
            context.accounting.stats.delivered += 1;
        } else {
            context.accounting.stats.late += 1;
        }
        context.pool.recycle(arrival.symbol);
    }
}
