//! The receiving agent for one flow.
//!
//! A datagram goes from [`Receiver::handle`] past the check of its address to the decoder for the flow's format. That
//! puts it in its stream's reorder buffer, which recovers what it can and releases packets in order. The one that has
//! just arrived goes back to the caller by the verdict, and the others wait for [`Receiver::poll_transmit`].

mod tunnelling;

use alloc::borrow::ToOwned;
use alloc::boxed::Box;
use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use airmend_media::Rtp;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg32;

use crate::config::{ConfigError, Feedback, Format, PathKind, ReceiverConfig};
use crate::event::Event;
use crate::format::native::NativeDecoder;
use crate::format::parity::decoder::ParityDecoder;
use crate::format::rtcp::{RIST_RETRANSMISSION, mark_retransmission};
use crate::io::{Datagram, PeerAddr, Port, Received, Transmit, TransmitKind, Verdict};
use crate::link::address::{Admission, SenderAddress};
use crate::link::tunnel::TunnelReceiver;
use crate::stats::ReceiverStats;
use crate::stream::inbound::context::Context;
use crate::time::{Time, earliest, is_due};
use crate::wire::{EnvelopeHeader, flow_name, is_own_packet, named_flow};

/// What a [`Receiver`] takes in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReceiverInput<'a> {
    /// Any datagram from the link. A media packet that is next in order is forwarded to the player.
    Packet(Received<'a>),
    /// A datagram from the player. It is forwarded [upstream](Receiver::upstream), unless it poses as an agent packet.
    Reply(Datagram<'a>),
    /// The caller is about to exit, so all that is held is delivered now.
    Shutdown,
}

/// Recovers a flow, and delivers it in order, once, and within the latency budget. [`ReceiverConfig::build`] makes one.
#[derive(Debug)]
pub struct Receiver {
    format: Format,
    feedback: Feedback,
    address: SenderAddress,
    /// The group that the media is sent to, if other flows may share its repair port.
    group: Option<SocketAddr>,
    decoder: Decoder,
    context: Context,
    /// Only a relay's can have one.
    tunnel: Option<Box<TunnelReceiver>>,
    /// When a sender whose settings differ may next be told so.
    next_refusal: Time,
    /// A buffer for a retransmission of RIST, with its mark taken off.
    unmarked: Vec<u8>,
}

#[derive(Debug)]
enum Decoder {
    Native(Box<NativeDecoder>),
    Standard(Box<ParityDecoder>),
}

/// Whether RIST has marked a datagram as a retransmission.
fn is_marked(bytes: &[u8]) -> bool {
    Rtp::parse(bytes).is_some_and(|rtp| rtp.ssrc() & RIST_RETRANSMISSION != 0)
}

impl ReceiverConfig {
    /// A receiver that has seen nothing. The seed must differ from one start to the next.
    pub fn build(self, seed: u64) -> Result<Receiver, ConfigError> {
        self.check()?;
        let mut rng = Pcg32::seed_from_u64(seed);
        let session = rng.random_range(1..=u32::MAX);
        // The tunnel has numbers of its own, so that its presence changes none of the others.
        let mut tunnel_rng = Pcg32::seed_from_u64(!seed);
        let has_tunnel = self.format == Format::Native && (self.flow.is_none() || self.encrypt);
        Ok(Receiver {
            tunnel: has_tunnel
                .then(|| Box::new(TunnelReceiver::new(tunnel_rng.random(), tunnel_rng.random(), &self))),
            next_refusal: Time::ZERO,
            unmarked: Vec::new(),
            format: self.format,
            feedback: self.feedback,
            address: SenderAddress::new(self.key.is_some(), self.path != PathKind::Shared),
            group: self.listen.filter(|listen| listen.ip().is_multicast() || self.path == PathKind::Group),
            decoder: if self.format.has_parity() {
                Decoder::Standard(Box::new(ParityDecoder::new(&self)))
            } else {
                Decoder::Native(Box::new(NativeDecoder::new(session, &self)))
            },
            context: Context::new(&self, rng),
        })
    }
}

impl Receiver {
    /// The one way in. The verdict says what the caller does with the datagram, if the input has one.
    pub fn handle(&mut self, now: Time, input: ReceiverInput<'_>) -> Verdict {
        self.context.now = now;
        let received = match input {
            ReceiverInput::Packet(received) => received,
            ReceiverInput::Reply(reply) if is_own_packet(reply.bytes) => return Verdict::Drop,
            ReceiverInput::Reply(reply) => return self.on_reply(reply),
            ReceiverInput::Shutdown => {
                self.flush_tunnel();
                self.shut_down();
                return Verdict::Consumed;
            }
        };
        if let Some(verdict) = self.offer_to_tunnel(EnvelopeHeader::read(received.datagram.bytes), &received)
        {
            return verdict;
        }
        let feedback_to = self.address.feedback_to();
        let verdict = match received.port {
            Port::Media if is_own_packet(received.datagram.bytes) => self.on_agent_packet(&received),
            Port::Media => self.on_media(&received),
            Port::Repair => self.on_repair_port(&received),
            Port::Parity => self.on_parity_port(&received),
        };
        if feedback_to.zip(self.address.feedback_to()).is_some_and(|(old, new)| old.remote != new.remote) {
            self.reset_amplification_limit();
        }
        self.context.events.set_peer_up(self.hears_sender());
        verdict
    }

    /// The one way out. Call it until it returns nothing, after each batch of inputs and at each timeout.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit<'_>> {
        if self.context.output.is_empty() {
            self.run_tunnel_timers(now);
        }
        if self.context.output.is_empty() && is_due(self.own_deadline(), now) {
            self.run_timers(now, self.address.feedback_to());
        }
        self.wrap_feedback();
        if self.context.output.is_empty() { self.tunnel.as_mut()?.pop() } else { self.pop_transmit() }
    }

    /// The next change that the caller may want to act on.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.context.events.pop()
    }

    /// When [`poll_transmit`](Self::poll_transmit) is next needed. An idle receiver needs no waking.
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([self.own_deadline(), self.tunnel.as_ref().and_then(|tunnel| tunnel.deadline())])
    }

    fn own_deadline(&self) -> Option<Time> {
        if !self.context.output.is_empty() {
            return Some(Time::ZERO);
        }
        match &self.decoder {
            Decoder::Native(decoder) => decoder.deadline(&self.context),
            Decoder::Standard(decoder) => decoder.deadline(&self.context),
        }
    }

    /// Where the media comes from, and so where the player's replies go. It follows a NAT's rebinding.
    pub fn upstream(&self) -> Option<PeerAddr> {
        self.address.upstream()
    }

    /// Makes this a further receiver at `other`'s address. With a key, once a sender has proved itself there, this one
    /// too takes media only from one that has. Call it before each packet, with each of the others.
    pub fn share_port_with(&mut self, now: Time, other: &Self) {
        if self.upstream().is_none() {
            self.address.distrust_all_but(now, &other.address);
        }
        if let (Some(ours), Some(theirs)) = (&mut self.tunnel, &other.tunnel) {
            ours.share_port_with(theirs);
        }
    }

    /// The counts since the start.
    pub fn stats(&self) -> &ReceiverStats {
        &self.context.accounting.stats
    }

    /// The format of repair that it reads.
    pub fn format(&self) -> Format {
        self.format
    }

    /// How it tells of loss, unless its format settles that.
    pub fn feedback(&self) -> Feedback {
        self.feedback
    }

    /// The latency budget that holds: the shorter of its own and the sender's.
    pub fn latency(&self) -> Duration {
        self.context.latency
    }

    /// Whether a sender has been heard recently that may be asked for repair, or whether any standard parity has come.
    pub fn hears_sender(&self) -> bool {
        match &self.decoder {
            Decoder::Native(decoder) => decoder.hears_sender(self.context.now),
            Decoder::Standard(_) => self.stats().repair_packets > 0,
        }
    }

    /// Whether the sending agent has answered this very receiver. With a key, that shows it to be no recording.
    pub fn is_answered(&self) -> bool {
        matches!(&self.decoder, Decoder::Native(decoder) if decoder.session.is_answered())
    }

    /// The sender's budget, if that is longer than ours and the sender cannot be told so. With a standard format,
    /// the longest wait that its parity has needed in vain.
    pub fn unheeded_latency(&self) -> Option<Duration> {
        match &self.decoder {
            Decoder::Native(decoder) => decoder.session.unheeded_latency(),
            Decoder::Standard(decoder) => decoder.needed_latency,
        }
    }

    /// The bytes that it holds in datagram buffers.
    pub fn buffered_bytes(&self) -> usize {
        match &self.decoder {
            Decoder::Native(_) => {
                self.context.pool.bytes() + self.tunnel.as_ref().map_or(0, |tunnel| tunnel.held_bytes())
            }
            Decoder::Standard(decoder) => decoder.buffered_bytes(),
        }
    }

    fn on_media(&mut self, received: &Received<'_>) -> Verdict {
        let Received { from, datagram, .. } = *received;
        match self.address.on_media(self.context.now, from, datagram.bytes.len()) {
            Admission::Accept if self.format == Format::Rist && is_marked(datagram.bytes) => {
                let mut bytes = core::mem::take(&mut self.unmarked);
                datagram.bytes.clone_into(&mut bytes);
                mark_retransmission(&mut bytes, false);
                self.context.accounting.stats.repair_packets += 1;
                self.decode_media(Datagram { bytes: &bytes, ..datagram });
                self.unmarked = bytes;
                Verdict::Consumed
            }
            Admission::Accept => {
                self.on_bare_media(datagram);
                self.context.output.allow_forwarding();
                self.decode_media(datagram);
                self.context.output.take_verdict()
            }
            Admission::Refuse => Verdict::Drop,
            Admission::RefuseAndGreet => {
                if let Decoder::Native(decoder) = &mut self.decoder {
                    let hello = decoder.hello(self.context.now);
                    self.context.output.push(TransmitKind::Feedback, Some(from), hello.into());
                }
                Verdict::Drop
            }
        }
    }

    fn on_repair_port(&mut self, received: &Received<'_>) -> Verdict {
        let bytes = received.datagram.bytes;
        if let Some(group) = self.group
            && named_flow(bytes) != self.upstream().map(|upstream| flow_name(upstream.remote, group))
        {
            // It is another flow's, and no fault.
            return Verdict::Consumed;
        }
        if is_own_packet(bytes) { self.on_agent_packet(received) } else { Verdict::Drop }
    }

    fn on_agent_packet(&mut self, received: &Received<'_>) -> Verdict {
        let now = self.context.now;
        let wrong_keys = self.stats().rejected.wrong_key;
        if self.decode_agent_packet(received.datagram) {
            self.context.has_repair_port = received.port == Port::Repair;
            self.address.on_sender(now, received.port, received.from, self.is_answered());
        } else if self.stats().rejected.wrong_key > wrong_keys {
            self.address.on_wrong_key(now, received.from.remote);
        }
        Verdict::Consumed
    }

    fn on_parity_port(&mut self, received: &Received<'_>) -> Verdict {
        let bytes = received.datagram.bytes;
        let is_taken = match &mut self.decoder {
            Decoder::Standard(decoder) => {
                decoder.on_parity(bytes, &mut self.context);
                true
            }
            Decoder::Native(decoder) => {
                self.format == Format::Rist && decoder.on_rtcp(received.from, bytes, &mut self.context)
            }
        };
        if is_taken { Verdict::Consumed } else { Verdict::Drop }
    }

    fn decode_media(&mut self, media: Datagram<'_>) {
        let stats = &mut self.context.accounting.stats;
        stats.received += 1;
        stats.received_bytes += (media.bytes.len() + self.context.ip_header) as u64;
        match &mut self.decoder {
            Decoder::Native(decoder) => decoder.on_media(media, &mut self.context),
            Decoder::Standard(decoder) => decoder.on_media(media, &mut self.context),
        }
    }

    /// Returns whether it was the sender's newest packet, which shows where the sender is now.
    fn decode_agent_packet(&mut self, packet: Datagram<'_>) -> bool {
        let Decoder::Native(decoder) = &mut self.decoder else {
            // Under a standard format it means nothing here, and passes as any other datagram would.
            self.decode_media(packet);
            return false;
        };
        decoder.on_agent_packet(packet.bytes, &mut self.context)
    }

    fn shut_down(&mut self) {
        match &mut self.decoder {
            Decoder::Native(decoder) => decoder.flush(&mut self.context),
            Decoder::Standard(decoder) => decoder.flush(&mut self.context),
        }
    }

    /// Sends feedback to the agent whose hello introduced this flow, until it is heard elsewhere.
    pub(crate) fn report_to(&mut self, agent: PeerAddr) {
        self.address.set_feedback_to(agent);
    }

    fn run_timers(&mut self, now: Time, feedback_to: Option<PeerAddr>) {
        self.context.now = now;
        match &mut self.decoder {
            Decoder::Native(decoder) => decoder.on_timeout(feedback_to, &mut self.context),
            Decoder::Standard(decoder) => decoder.release(&mut self.context),
        }
    }

    pub(crate) fn pop_transmit(&mut self) -> Option<Transmit<'_>> {
        self.context.output.pop()
    }

    /// Takes a media packet that its caller has held since it came. It is never forwarded in place.
    pub(crate) fn receive_held(&mut self, arrived: Time, received: Received<'_>) {
        if self.handle(arrived, ReceiverInput::Packet(received)) == Verdict::Forward {
            self.context.output.push(TransmitKind::Media, None, received.datagram);
        }
    }

    /// Delivers what another receiver of this flow still holds, and goes on with its counts.
    pub(crate) fn take_over_from(&mut self, mut former: Self) {
        former.shut_down();
        self.context.output = former.context.output;
        self.context.accounting.stats = former.context.accounting.stats;
    }

    /// Whether it holds a packet or lacks one.
    pub(crate) fn is_waiting(&self) -> bool {
        !self.context.output.is_empty()
            || matches!(&self.decoder, Decoder::Native(decoder) if decoder.is_waiting())
    }

    /// Feedback now goes to another address, which has yet to earn any.
    fn reset_amplification_limit(&mut self) {
        if let Decoder::Native(decoder) = &mut self.decoder {
            decoder.feedback.reset_credit();
        }
    }
}
