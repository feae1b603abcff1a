//! The receiving agent for one flow.

mod announced;
mod assembly;
mod contact;
mod ledger;
mod requests;
mod rtp;
mod sequence;

use alloc::boxed::Box;
use alloc::vec::Vec;

use core::time::Duration;

use airmend_media::Rtp;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg32;

use self::announced::Announced;
use self::contact::{Acquaintance, Contact};
use self::ledger::Ledger;
pub use self::ledger::ReceiverStats;
use self::requests::Etiquette;
use self::rtp::RtpStream;
use self::sequence::Sequence;
use crate::parity::ParityDecoder;
use crate::probation::{MAX_RTP_STREAMS, Probation, Verdict};
use crate::source::{self, Datagram};
use crate::store::Store;
use crate::time::{earliest, is_due};
use crate::wire::{Chunk, Outbox, Packet, Rejection, Role, StreamId, is_own_packet};
use crate::{Config, ConfigError, Key, Time};

/// The most feedback, in IP bytes, that what came in can pay for in advance.
const MAX_CREDIT: usize = 16_000;

/// Something that a receiver wants sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output<'a> {
    /// The next source, for the player.
    Deliver(Datagram<'a>),
    /// A packet of ours, for the sending agent.
    Feedback(Datagram<'a>),
}

/// Hands a source on, and says whether it went.
type Deliver<'a> = &'a mut dyn FnMut(Datagram<'_>) -> bool;

/// What all streams of a flow share.
#[derive(Debug)]
struct Context {
    now: Time,
    latency: Duration,
    etiquette: Etiquette,
    store: Store,
    ledger: Ledger,
    rng: Pcg32,
}

/// Mends a flow, and hands it on in order, once, and within the latency budget.
#[derive(Debug)]
pub struct Receiver {
    context: Context,
    /// With a standard format, this does all the work.
    parity: Option<Box<ParityDecoder>>,
    announced: Announced,

    rtp: Vec<RtpStream>,
    probation: Probation,
    contact: Contact,
    outbox: Outbox,
    /// Feedback never outweighs what came in, so a forged source address gains nothing.
    credit: usize,
    ip_header: usize,
    key: Option<Key>,
    /// Feedback takes the class of the latest source.
    class: u8,
}

impl Receiver {
    /// A receiver that has seen nothing. The seed must differ from one start to the next.
    pub fn new(config: Config, seed: u64) -> Result<Self, ConfigError> {
        config.check()?;
        let mut rng = Pcg32::seed_from_u64(seed);
        let session = rng.random_range(1..=u32::MAX);
        let contact = Contact::new(session, config.latency, config.key.is_some());
        let (etiquette, store, ledger) = (contact.etiquette(), Store::default(), Ledger::default());
        Ok(Self {
            context: Context { now: Time::ZERO, latency: config.latency, etiquette, store, ledger, rng },
            parity: (config.format != crate::Format::Native).then(|| Box::new(ParityDecoder::new(&config))),
            announced: Announced::new(),
            rtp: Vec::new(),
            probation: Probation::default(),
            contact,
            outbox: Outbox::new(Role::Receiver, session, &config),
            credit: 0,
            ip_header: config.header_bytes(),
            key: config.key,
            class: 0,
        })
    }

    /// Takes any datagram from the link. Returns whether it was the sending agent's newest packet, which shows
    /// where that agent is now.
    pub fn on_datagram(
        &mut self,
        now: Time,
        datagram: Datagram<'_>,
        mut output: impl FnMut(Output<'_>),
    ) -> bool {
        if let Some(parity) = &mut self.parity {
            parity.on_source(now, datagram, &mut self.context.ledger.stats, &mut |source| {
                output(Output::Deliver(source))
            });
            return false;
        }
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

    /// Takes a packet from one of the ports of a standard [`Format`](crate::Format).
    pub fn on_parity(&mut self, now: Time, packet: &[u8], mut output: impl FnMut(Output<'_>)) {
        if let Some(parity) = &mut self.parity {
            parity.on_parity(now, packet, &mut self.context.ledger.stats, &mut |source| {
                output(Output::Deliver(source))
            });
        }
    }

    /// A hello for an address whose sources are being refused. It may be the sending agent, started again there.
    pub fn hello(&mut self, now: Time) -> Option<&[u8]> {
        self.outbox.push(&Chunk::Report(self.contact.hello()), usize::MAX).then(|| self.outbox.seal(now))?
    }

    /// Takes note that feedback now goes to another address, which has yet to earn any.
    pub fn on_new_path(&mut self) {
        self.credit = 0;
    }

    /// Hands to `output` all that is due by now.
    pub fn poll(&mut self, now: Time, mut output: impl FnMut(Output<'_>)) {
        if let Some(parity) = &mut self.parity {
            return parity.release(now, false, &mut self.context.ledger.stats, &mut |source| {
                output(Output::Deliver(source))
            });
        }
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

    /// When [`poll`](Self::poll) is next needed. An idle receiver needs no waking.
    pub fn deadline(&self) -> Option<Time> {
        let streams = self.rtp.iter().map(|stream| stream.deadline(&self.context));
        earliest(streams.chain([
            self.announced.deadline(&self.context),
            self.contact.deadline(),
            self.parity.as_ref().and_then(|parity| parity.deadline()),
        ]))
    }

    /// Hands on all that it holds without waiting further, as before an exit.
    pub fn finish(&mut self, now: Time, mut output: impl FnMut(Output<'_>)) {
        if let Some(parity) = &mut self.parity {
            return parity.release(now, true, &mut self.context.ledger.stats, &mut |source| {
                output(Output::Deliver(source))
            });
        }
        self.context.now = now;
        self.announced.flush(&mut self.context, &mut gate(&self.rtp, &mut output));
        self.rtp.iter_mut().for_each(|stream| stream.finish(&mut self.context, &mut gate(&[], &mut output)));
    }

    /// The counts since the start.
    pub fn stats(&self) -> &ReceiverStats {
        &self.context.ledger.stats
    }

    /// The budget that holds: the shorter of its own and the sender's.
    pub fn latency(&self) -> Duration {
        self.context.latency
    }

    /// Whether a sending agent has been heard lately.
    pub fn hears_sender(&self) -> bool {
        self.contact.hears_sender() || self.parity.as_ref().is_some_and(|parity| parity.has_parity())
    }

    /// Whether the sending agent has answered this very receiver. With a key, that shows it to be no recording.
    pub fn is_answered(&self) -> bool {
        self.contact.is_answered()
    }

    /// The sender's budget, if that is longer than ours and the sender cannot be told so.
    pub fn unheeded_latency(&self) -> Option<Duration> {
        self.contact.unheeded_latency()
    }

    /// The bytes that it holds in datagram buffers.
    pub fn buffered_bytes(&self) -> usize {
        self.context.store.bytes()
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
                        self.rtp.push(RtpStream::new(id, &first, rtp.sequence(), &self.announced, context));
                    }
                    Verdict::Copy if self.announced.sequence_mut().is_none() => {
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
