//! Mends a flow from our own repair packets, and talks to the sending agent.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Rtp;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg32;

use super::announced::Announced;
use super::contact::{Acquaintance, Contact};
use super::ledger::Ledger;
use super::rtp::RtpStream;
use super::sequence::Sequence;
use super::{Context, Output, requests};
use crate::probation::{Candidate, MAX_RTP_STREAMS, Probation, Verdict};
use crate::source::{self, Datagram};
use crate::store::Store;
use crate::time::{earliest, is_due};
use crate::wire::{Chunk, Outbox, Packet, Rejection, Role, StreamId, is_own_packet};
use crate::{Config, Key, Time};

/// The most feedback, in IP bytes, that what came in can pay for in advance.
const MAX_CREDIT: usize = 16_000;

#[derive(Debug)]
pub(super) struct Native {
    pub context: Context,
    pub contact: Contact,
    announced: Announced,
    rtp: Vec<RtpStream>,
    probation: Probation,
    outbox: Outbox,
    /// Feedback never outweighs what came in, so a forged source address gains nothing.
    credit: usize,
    ip_header: usize,
    key: Option<Key>,
    /// Feedback takes the class of the latest source.
    class: u8,
}

impl Native {
    pub fn new(config: &Config, seed: u64) -> Self {
        let mut rng = Pcg32::seed_from_u64(seed);
        let session = rng.random_range(1..=u32::MAX);
        let contact = Contact::new(session, config.latency, config.key.is_some());
        let (etiquette, store, ledger) = (contact.etiquette(), Store::default(), Ledger::default());
        Self {
            context: Context { now: Time::ZERO, latency: config.latency, etiquette, store, ledger, rng },

            announced: Announced::new(),
            rtp: Vec::new(),
            probation: Probation::default(),
            contact,
            outbox: Outbox::new(Role::Receiver, session, config),
            credit: 0,
            ip_header: config.header_bytes(),
            key: config.key.clone(),
            class: 0,
        }
    }

    pub fn on_datagram(
        &mut self,
        now: Time,
        datagram: Datagram<'_>,
        mut output: impl FnMut(Output<'_>),
    ) -> bool {
        self.context.now = now;
        let ip_bytes = datagram.bytes.len() + self.ip_header;
        self.credit = (self.credit + ip_bytes).min(MAX_CREDIT);
        let mut from_agent = false;
        if is_own_packet(datagram.bytes) {
            self.context.ledger.stats.added_bytes += ip_bytes as u64;
            match Packet::parse(datagram.bytes, Role::Sender, self.key.as_ref()) {
                Ok(packet) => from_agent = self.on_packet(packet, &mut output),
                Err(rejection) => self.context.ledger.stats.rejected.count(rejection),
            }
        } else {
            self.context.ledger.stats.received_bytes += ip_bytes as u64;
            self.on_source(datagram, &mut output);
        }
        self.release(&mut output);
        from_agent
    }

    pub fn hello(&mut self, now: Time) -> Option<&[u8]> {
        self.outbox.push(&Chunk::Report(self.contact.hello()), usize::MAX).then(|| self.outbox.seal(now))?
    }

    pub fn on_new_path(&mut self) {
        self.credit = 0;
    }

    pub fn poll(&mut self, now: Time, mut output: impl FnMut(Output<'_>)) {
        self.context.now = now;
        self.release(&mut output);

        let Self { context, contact, outbox, announced, rtp, credit, class, ip_header, .. } = self;
        let mut sent = (0, 0);
        let mut flush = |outbox: &mut Outbox, credit: &mut usize| {
            if let Some(bytes) = outbox.seal(now) {
                *credit -= bytes.len() + *ip_header;
                sent = (sent.0 + 1, sent.1 + bytes.len() + *ip_header);
                output(Output::Feedback(Datagram { bytes, class: *class }));
            }
        };
        let mut post = |chunk: Chunk<'_>| {
            if !outbox.push(&chunk, *credit) {
                flush(outbox, credit);
                _ = outbox.push(&chunk, *credit);
            }
        };
        if is_due(contact.deadline(), now) {
            post(Chunk::Report(contact.report(now, &context.ledger.tally, &mut context.rng)));
        }
        announced.chase_names(context);
        for sequence in rtp.iter_mut().map(|stream| &mut stream.sequence).chain(announced.sequence_mut()) {
            requests::ask(sequence, contact.seen(), context, &mut post);
        }
        flush(outbox, credit);
        context.ledger.stats.feedback_packets += sent.0;
        context.ledger.stats.feedback_bytes += sent.1 as u64;
    }

    pub fn deadline(&self) -> Option<Time> {
        let streams = self.rtp.iter().map(|stream| stream.deadline(&self.context));
        earliest(streams.chain([self.announced.deadline(&self.context), self.contact.deadline()]))
    }

    pub fn finish(&mut self, now: Time, mut output: impl FnMut(Output<'_>)) {
        self.context.now = now;
        self.announced.flush(&mut self.context, &mut gate(&self.rtp, &mut output));
        self.rtp.iter_mut().for_each(|stream| stream.finish(&mut self.context, &mut gate(&[], &mut output)));
    }

    fn on_source(&mut self, source: Datagram<'_>, output: &mut impl FnMut(Output<'_>)) {
        let context = &mut self.context;
        context.ledger.stats.received += 1;
        self.class = source.class & !source::ECN_BITS;
        if self.contact.on_source(context.now) {
            (context.latency, context.etiquette) = (self.contact.latency(), self.contact.etiquette());
        }
        let fingerprint = source::fingerprint(source.bytes);
        if let Some(rtp) = Rtp::parse(source.bytes) {
            let id = StreamId::Rtp(rtp.ssrc());
            if !self.rtp.iter().any(|stream| stream.sequence.id == id) {
                match self.probation.judge(&rtp, fingerprint) {
                    Verdict::Proven(first) if make_room(&mut self.rtp, context, output) => {
                        let second = Candidate::new(&rtp, fingerprint);
                        self.rtp.push(RtpStream::new(id, &first, &second, &self.announced, context));
                        self.announced.give_away(first.fingerprint);
                    }
                    Verdict::Copy if self.announced.is_settling(context.now, context) => {
                        return context.ledger.stats.duplicates += 1;
                    }
                    _ => {}
                }
            }
            if let Some(stream) = self.rtp.iter_mut().find(|stream| stream.sequence.id == id) {
                return stream.on_source(
                    rtp.sequence(),
                    source,
                    fingerprint,
                    context,
                    &mut gate(&[], output),
                );
            }
        }
        self.announced.on_source(source, fingerprint, context, &mut gate(&self.rtp, output));
    }

    /// Returns whether it is the sender's newest packet.
    fn on_packet(&mut self, packet: Packet<'_>, output: &mut impl FnMut(Output<'_>)) -> bool {
        let context = &mut self.context;
        let acquaintance = self.contact.on_packet(context.now, &packet);
        match acquaintance {
            Acquaintance::Former => return false,
            Acquaintance::Replay => {
                context.ledger.stats.rejected.count(Rejection::Replay);
                return false;
            }
            Acquaintance::New => self.announced.forget_numbers(context, &mut gate(&self.rtp, output)),
            Acquaintance::Current { .. } => {}
        }
        for chunk in packet.chunks() {
            match chunk {
                Chunk::Terms(terms) => {
                    self.contact.on_terms(context.now, &packet.header, terms);
                    (context.latency, context.etiquette) = (self.contact.latency(), self.contact.etiquette());
                }

                Chunk::Announce { first, fingerprints } => {
                    self.announced.on_announcement(
                        first,
                        fingerprints,
                        context,
                        &mut gate(&self.rtp, output),
                    );
                }
                Chunk::Repair(repair) => {
                    context.ledger.stats.repair_packets += 1;
                    match self.rtp.iter_mut().find(|stream| stream.sequence.id == repair.stream) {
                        Some(stream) => stream.on_repair(&repair, context),
                        None if repair.stream == StreamId::Announced => {
                            self.announced.on_repair(&repair, context)
                        }
                        None => {}
                    }
                }
                Chunk::Probe { stream, .. } | Chunk::Gap { stream, .. } | Chunk::Echo { stream, .. } => {
                    let mut all =
                        self.rtp.iter_mut().map(|rtp| &mut rtp.sequence).chain(self.announced.sequence_mut());
                    if let Some(sequence) = all.find(|sequence| sequence.id == stream) {
                        advise(sequence, chunk, context);
                    }
                }
                _ => {}
            }
        }
        !matches!(acquaintance, Acquaintance::Current { is_newest: false })
    }

    fn release(&mut self, output: &mut impl FnMut(Output<'_>)) {
        self.announced.release(&mut self.context, &mut gate(&self.rtp, output));
        self.rtp.iter_mut().for_each(|stream| stream.release(&mut self.context, &mut gate(&[], output)));
    }
}

/// Applies a chunk that tells a stream what to expect.
fn advise(sequence: &mut Sequence, chunk: Chunk<'_>, context: &mut Context) {
    match chunk {
        Chunk::Probe { end, wants_answer, .. } => {
            let known = sequence.reach(sequence.widen(end), Duration::ZERO, context);
            sequence.asker.owes_answer |= known && wants_answer;
        }
        Chunk::Gap { first, count, cause, .. } => {
            sequence.on_gap(sequence.widen(first), count, cause, context)
        }
        Chunk::Echo { first, count, symbols, .. } => {
            let first = sequence.widen(first);
            requests::hush(sequence, first..first + u64::from(count), symbols, context);
        }
        _ => {}
    }
}

/// Delivers all but the packets of these streams, which took over their first packets when they were proven.
fn gate(taken: &[RtpStream], output: &mut impl FnMut(Output<'_>)) -> impl FnMut(Datagram<'_>) -> bool {
    move |source| {
        let is_taken =
            |rtp: Rtp<'_>| taken.iter().any(|stream| stream.sequence.id == StreamId::Rtp(rtp.ssrc()));
        let passes = taken.is_empty() || !Rtp::parse(source.bytes).is_some_and(is_taken);
        if passes {
            output(Output::Deliver(source));
        }
        passes
    }
}

/// Whether there is room for one more stream, after closing an idle one if need be.
fn make_room(
    streams: &mut Vec<RtpStream>,
    context: &mut Context,
    output: &mut impl FnMut(Output<'_>),
) -> bool {
    if streams.len() == MAX_RTP_STREAMS
        && let Some(idle) = streams.iter().position(|stream| stream.is_idle(context))
    {
        streams.swap_remove(idle).close(context, &mut gate(&[], output));
    }
    streams.len() < MAX_RTP_STREAMS
}
