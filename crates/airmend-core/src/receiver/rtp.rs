//! One SSRC: numbers come from the packets, and a sender that starts again is followed.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Rtp;

use super::announced::Announced;
use super::sequence::{Arrival, Sequence, State};
use super::{Context, Deliver};
use crate::Time;
use crate::probation::Candidate;
use crate::ring::{MAX_JUMP, ORIGIN, widen16};
use crate::source::{Datagram, Fingerprint};
use crate::time::{earliest, is_due};
use crate::wire::{Repair, StreamId};

/// How far before a young stream's first packet a reordered one may lie.
const MAX_MISORDER: u64 = 256;

/// A packet that does not fit the stream: a straggler, or the first of a new run under the same SSRC.
#[derive(Debug)]
struct Misfit {
    sequence: u16,
    arrival: Arrival,
    /// Its number was used by other bytes, so it is not a copy of anything delivered.
    is_novel: bool,
}

#[derive(Debug)]
pub(super) struct RtpStream {
    pub sequence: Sequence,
    misfits: Vec<Misfit>,
    /// When a packet last moved the stream on.
    live_at: Time,
}

impl RtpStream {
    /// A stream that `second` proves. Its first packet has been through `announced`, and so may a copy of the second.
    pub fn new(
        id: StreamId,
        first: &Candidate,
        second: &Candidate,
        announced: &Announced,
        context: &mut Context,
    ) -> Self {
        let number = ORIGIN + u64::from(first.sequence);
        let known = [(number, first), (widen16(second.sequence, number), second)]
            .map(|(number, packet)| (number, announced.copy_of(packet.fingerprint, &mut context.store)));
        // Nothing may come before a packet that has been delivered.
        let delivered = known.iter().filter(|(_, copy)| matches!(copy, Some((_, State::Delivered))));
        let start = delivered.map(|(number, _)| *number).max().unwrap_or(match known[0].1 {
            Some(_) => number.min(known[1].0),
            None => number + 1,
        });
        let mut sequence = Sequence::starting_at(id, start);
        for (number, copy) in known {
            match copy {
                Some((arrival, state)) if number >= start => sequence.place(number, arrival, state, context),
                Some((arrival, _)) => context.store.take_back(arrival.symbol),
                None => {}
            }
        }
        Self { sequence, misfits: Vec::new(), live_at: context.now }
    }

    pub fn is_idle(&self, context: &Context) -> bool {
        context.now - self.live_at > 2 * context.latency
    }

    pub fn on_source(
        &mut self,
        sequence: u16,
        source: Datagram<'_>,
        fingerprint: Fingerprint,
        context: &mut Context,
        deliver: Deliver<'_>,
    ) {
        let arrival = Arrival::new(source, fingerprint, 1, context);
        self.sequence.expire(context);
        self.admit(sequence, arrival, context, deliver);
        self.take_rebuilt(context);
    }

    fn admit(&mut self, sequence: u16, arrival: Arrival, context: &mut Context, deliver: Deliver<'_>) {
        let Sequence { ref slots, front, trimmed, .. } = self.sequence;
        let number = widen16(sequence, front);
        let is_novel =
            slots.get(number).and_then(|slot| slot.fingerprint).is_some_and(|old| old != arrival.fingerprint);
        if number < slots.first() && !trimmed && number + MAX_MISORDER >= slots.first() {
            context.ledger.stats.late += 1;
            context.store.take_back(arrival.symbol);
        } else if is_novel || number < slots.first() || number >= front + MAX_JUMP {
            let reused =
                |old: &Misfit| old.sequence == sequence && old.arrival.fingerprint != arrival.fingerprint;
            let is_no_run = self.misfits.iter().rev().take(64).any(reused);
            self.misfits.push(Misfit { sequence, arrival, is_novel });
            if is_no_run {
                self.live_at = context.now;
                self.dismiss_misfits(context, deliver);
            }
        } else {
            if number >= front {
                self.live_at = context.now;
                self.dismiss_misfits(context, deliver);
            }
            self.sequence.receive(number, arrival, context);
        }
    }

    pub fn on_repair(&mut self, repair: &Repair<'_>, context: &mut Context) {
        self.sequence.on_repair(repair, Duration::ZERO, context);
        self.take_rebuilt(context);
    }

    fn take_rebuilt(&mut self, context: &mut Context) {
        let id = self.sequence.id;
        let belongs = |number: u64, bytes: &[u8]| {
            Rtp::parse(bytes)
                .is_some_and(|rtp| StreamId::Rtp(rtp.ssrc()) == id && rtp.sequence() == number as u16)
        };
        while let Some((number, symbol, fingerprint)) = self.sequence.next_rebuilt(context, belongs) {
            self.sequence.mend(number, symbol, fingerprint, context);
        }
    }

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        earliest([
            self.sequence.deadline(context),
            self.sequence.asker.deadline(context),
            self.verdict_at(context),
        ])
    }

    pub fn release(&mut self, context: &mut Context, deliver: Deliver<'_>) {
        let crowded = self.misfits.len() as u64 >= MAX_JUMP || context.store.is_full();
        if crowded || is_due(self.verdict_at(context), context.now) {
            self.judge_misfits(context, deliver);
        }
        self.sequence.release(context, deliver);
    }

    pub fn finish(&mut self, context: &mut Context, deliver: Deliver<'_>) {
        self.judge_misfits(context, deliver);
        self.sequence.release_all(context, deliver);
    }

    pub fn close(mut self, context: &mut Context, deliver: Deliver<'_>) {
        self.finish(context, deliver);
        self.dismiss_misfits(context, deliver);
        self.sequence.restart_at(ORIGIN, &mut context.store);
    }

    /// The number of the latest misfit, if the one before bears it out.
    fn new_run(&self) -> Option<u16> {
        let [.., earlier, later] = &self.misfits[..] else { return None };
        Rtp::are_close(earlier.sequence, later.sequence).then_some(later.sequence)
    }

    /// A new run takes over once the old one has fallen silent. A lone misfit waits for company.
    fn verdict_at(&self, context: &Context) -> Option<Time> {
        let overdue = self.misfits.first()?.arrival.at + context.latency;
        Some(if self.new_run().is_some() { overdue.min(self.live_at + context.latency / 2) } else { overdue })
    }

    fn judge_misfits(&mut self, context: &mut Context, deliver: Deliver<'_>) {
        let Some(latest) = self.new_run().map(|sequence| ORIGIN + u64::from(sequence)) else {
            return self.dismiss_misfits(context, deliver);
        };
        let numbers = self.misfits.iter().map(|misfit| widen16(misfit.sequence, latest));
        let first = numbers.filter(|number| number + MAX_JUMP > latest).min().unwrap_or(latest);
        self.sequence.release_all(context, deliver);
        self.sequence.restart_at(first, &mut context.store);
        for Misfit { sequence, arrival, .. } in core::mem::take(&mut self.misfits) {
            self.admit(sequence, arrival, context, deliver);
            self.sequence.release(context, deliver);
            self.dismiss_misfits(context, deliver);
        }
    }

    /// They were no new run. Novel ones pass, as they may be of a protocol that only looks like RTP.
    fn dismiss_misfits(&mut self, context: &mut Context, deliver: Deliver<'_>) {
        for Misfit { arrival, is_novel, .. } in self.misfits.drain(..) {
            let stats = &mut context.ledger.stats;
            *(if is_novel && deliver(arrival.datagram()) {
                &mut stats.delivered
            } else {
                &mut stats.late
            }) += 1;
            context.store.take_back(arrival.symbol);
        }
    }
}
