//! One SSRC: numbers come from the packets, and a sender that starts again is followed.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Rtp;

use super::announced::AnnouncedStream;
use super::context::Context;
use super::reorder::ReorderBuffer;
use super::slot::{Arrival, SlotState};
use crate::fec::{Fingerprint, RepairSymbol};
use crate::io::Datagram;
use crate::probation::Candidate;
use crate::ring::{MAX_JUMP, ORIGIN, widen16};
use crate::time::{Time, earliest, is_due};
use crate::wire::StreamId;

/// How far before a young stream's first packet a reordered one may lie. It is past RFC 3550's `MAX_MISORDER`, as a
/// whole key frame may be retransmitted.
const MAX_MISORDER: u64 = 256;

/// How many of the latest outliers are searched for a number that comes twice.
const REUSE_SEARCH: usize = 64;

/// A packet that does not fit the stream's numbers: a straggler, or the first after a restart under the same SSRC.
#[derive(Debug)]
struct Outlier {
    sequence: u16,
    arrival: Arrival,
    /// Its number was used by other bytes, so it is not a copy of anything delivered.
    is_novel: bool,
}

#[derive(Debug)]
pub(super) struct RtpStream {
    pub buffer: ReorderBuffer,
    outliers: Vec<Outlier>,
    /// When a packet last moved the stream on.
    advanced_at: Time,
}

impl RtpStream {
    /// A stream that `second` proves. Its first packet has been through `announced`, and so may a copy of the second.
    pub fn new(
        id: StreamId,
        first: &Candidate,
        second: &Candidate,
        announced: &AnnouncedStream,
        context: &mut Context,
    ) -> Self {
        let first_number = ORIGIN + u64::from(first.sequence);
        let second_number = widen16(second.sequence, first_number);
        let first_copy = announced.copy_of(first.fingerprint, &mut context.pool);
        let second_copy = announced.copy_of(second.fingerprint, &mut context.pool);
        let earliest = if first_copy.is_some() { first_number.min(second_number) } else { first_number + 1 };
        let copies = [(first_number, first_copy), (second_number, second_copy)];

        // Nothing may come before a packet that has been delivered.
        let delivered = copies.iter().filter(|(_, copy)| matches!(copy, Some((_, SlotState::Delivered))));
        let start = delivered.map(|(number, _)| *number).max().unwrap_or(earliest);
        let mut buffer = ReorderBuffer::starting_at(id, start);
        for (number, copy) in copies {
            match copy {
                Some((arrival, state)) if number >= start => buffer.insert(number, arrival, state, context),
                Some((arrival, _)) => context.pool.recycle(arrival.symbol),
                None => {}
            }
        }
        Self { buffer, outliers: Vec::new(), advanced_at: context.now }
    }

    pub fn is_idle(&self, context: &Context) -> bool {
        context.now - self.advanced_at > 2 * context.latency
    }

    pub fn on_media(
        &mut self,
        sequence: u16,
        media: Datagram<'_>,
        fingerprint: Fingerprint,
        context: &mut Context,
    ) {
        let arrival = Arrival::new(media, fingerprint, Arrival::UNORDERED, context);
        self.buffer.expire(context);
        self.admit(sequence, arrival, context);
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
        ])
    }

    pub fn release(&mut self, context: &mut Context) {
        let is_overfull = self.outliers.len() as u64 >= MAX_JUMP || context.pool.is_full();
        if is_overfull || is_due(self.outliers_due(context), context.now) {
            self.resolve_outliers(context);
        }
        self.buffer.release(context);
    }

    pub fn flush(&mut self, context: &mut Context) {
        self.resolve_outliers(context);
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
        let known = slots.get(number).and_then(|slot| slot.fingerprint);
        let is_novel = known.is_some_and(|known| known != arrival.fingerprint);
        let is_straggler = || {
            !is_trimmed && number + MAX_MISORDER >= slots.first()
                || self.buffer.requested.contains(context.now, number)
        };
        if number < slots.first() && is_straggler() {
            context.accounting.stats.late += 1;
            context.pool.recycle(arrival.symbol);
        } else if is_novel || number < slots.first() || number >= front + MAX_JUMP {
            self.hold_outlier(Outlier { sequence, arrival, is_novel }, context);
        } else {
            if number >= front {
                self.advanced_at = context.now;
                self.dismiss_outliers(context);
            }
            self.buffer.insert_arrived(number, arrival, context);
        }
    }

    fn take_recovered(&mut self, context: &mut Context) {
        let id = self.buffer.id;
        let belongs = |number: u64, bytes: &[u8]| {
            Rtp::parse(bytes)
                .is_some_and(|rtp| StreamId::Rtp(rtp.ssrc()) == id && rtp.sequence() == number as u16)
        };
        while let Some(recovered) = self.buffer.pop_recovered(context, belongs) {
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
        self.buffer.release_all(context);
        self.buffer.restart_at(first, &mut context.pool);
        for Outlier { sequence, arrival, .. } in core::mem::take(&mut self.outliers) {
            self.admit(sequence, arrival, context);
            self.buffer.release(context);
            self.dismiss_outliers(context);
        }
    }

    /// They were no restart. Novel ones are delivered, as they may be of a protocol that only looks like RTP.
    fn dismiss_outliers(&mut self, context: &mut Context) {
        for Outlier { arrival, is_novel, .. } in self.outliers.drain(..) {
            if is_novel {
                context.deliver(self.buffer.id, arrival.datagram(), Some(arrival.fingerprint));
                context.accounting.stats.delivered += 1;
            } else {
                context.accounting.stats.late += 1;
            }
            context.pool.recycle(arrival.symbol);
        }
    }
}
