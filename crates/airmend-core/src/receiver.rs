//! The receiving agent for one flow.
//!
//! A datagram from the link passes the tunnel if it is an envelope, and the [`Peer`]'s check of who sent it. Then the
//! [`Decoder`] puts it in its stream, which recovers what it can and releases packets in order. The one that has just
//! arrived goes back to the caller by the verdict, and the others wait for [`Receiver::poll_transmit`]. Feedback takes
//! the same way back.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::time::Duration;

use rand::SeedableRng;
use rand_pcg::Pcg32;

use crate::config::{ConfigError, Feedback, Format, ReceiverConfig};
use crate::event::Event;
use crate::format::decoder::Decoder;
use crate::incident::Incident;
use crate::io::{Datagram, PeerAddr, Port, Received, Transmit, TransmitKind, Verdict};
use crate::link::identity::Identity;
use crate::link::peer::{Admission, Peer};
use crate::link::tunnel::{PathStatus, TunnelReceiver, Turn, Wrapping};
use crate::stats::{ReceiverStats, Rejections};
use crate::stream::inbound::context::Upstream;
use crate::stream::inbound::streams::Streams;
use crate::time::{Time, earliest, is_due};
use crate::wire::{LargeDatagrams, MAX_CHANNELS, Rejection, is_own_packet, with_label, without_label};

/// What a [`Receiver`] takes in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReceiverInput<'a> {
    /// Any datagram from the link. A media packet that is next in order is forwarded to the player.
    Packet(Received<'a>),
    /// A datagram from the player. It is forwarded [upstream](Receiver::upstream), unless it goes in a packet of ours.
    Reply(Datagram<'a>),
    /// The same, on one of a flow's several ports.
    ReplyOn {
        /// That port's place among them.
        channel: usize,
        /// What the player sent.
        datagram: Datagram<'a>,
    },
    /// The caller is about to exit, so all that is held is delivered now.
    Shutdown,
}

/// Recovers a flow, and delivers it in order, once, and within the latency budget. [`ReceiverConfig::build`] makes one.
#[derive(Debug)]
pub struct Receiver {
    format: Format,
    feedback: Feedback,
    peer: Peer,
    /// Only a relay's can have one.
    tunnel: Option<Box<TunnelReceiver>>,
    decoder: Decoder,
}

impl ReceiverConfig {
    /// A receiver that has seen nothing. The seed must differ from one start to the next. With a key, the session
    /// comes from the system's random numbers whatever the seed.
    pub fn build(self, seed: u64) -> Result<Receiver, ConfigError> {
        self.check()?;
        let mut rng = Pcg32::seed_from_u64(seed);
        let identity = Identity::new(self.key.is_some(), seed, &mut rng)?;
        let has_tunnel = self.format == Format::Native && (self.flow.is_none() || self.encrypt);
        Ok(Receiver {
            format: self.format,
            feedback: self.feedback,
            peer: Peer::new(&self),
            tunnel: has_tunnel.then(|| Box::new(TunnelReceiver::new(identity, &self))),
            decoder: Decoder::new(identity.session, &self, rng),
        })
    }
}

impl Receiver {
    /// The one way in. The verdict says what the caller does with the datagram, if the input has one.
    pub fn handle(&mut self, now: Time, input: ReceiverInput<'_>) -> Verdict {
        self.decoder.context.now = now;
        match input {
            ReceiverInput::Packet(received) => {
                let verdict = self.on_packet(now, &received);
                let hears_sender = self.hears_sender();
                self.decoder.context.events.set_peer_up(hears_sender);
                verdict
            }
            ReceiverInput::Reply(datagram) => self.on_reply(0, datagram),
            ReceiverInput::ReplyOn { channel, datagram } if channel < MAX_CHANNELS => {
                self.on_reply(channel as u8, datagram)
            }
            ReceiverInput::ReplyOn { .. } => Verdict::Drop,
            ReceiverInput::Shutdown => {
                self.flush(now);
                Verdict::Consumed
            }
        }
    }

    /// The one way out. Call it until it returns nothing, after each batch of inputs and at each timeout.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Transmit<'_>> {
        if self.decoder.context.output.is_empty() {
            self.run_due_timers(now);
        }
        if self.decoder.context.output.is_empty() {
            return self.tunnel.as_mut()?.pop_transmit();
        }
        self.pop_transmit()
    }

    /// The next change that the caller may want to act on.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.decoder.context.events.pop()
    }

    /// The next trouble that is over, for the operator. The latest few are kept.
    pub fn poll_incident(&mut self) -> Option<Incident> {
        self.decoder.context.watch.incidents.pop()
    }

    /// When [`poll_transmit`](Self::poll_transmit) is next needed. An idle receiver needs no waking.
    pub fn poll_timeout(&self) -> Option<Time> {
        if !self.decoder.context.output.is_empty() {
            return Some(Time::ZERO);
        }
        earliest([self.decoder.deadline(), self.tunnel.as_ref().and_then(|tunnel| tunnel.deadline())])
    }

    /// Where the media comes from, and so where the player's replies go. It follows a NAT's rebinding.
    pub fn upstream(&self) -> Option<PeerAddr> {
        self.peer.upstream()
    }

    /// The counts since the start.
    pub fn stats(&self) -> &ReceiverStats {
        &self.decoder.context.accounting.stats
    }

    /// The format of repair that it reads.
    pub fn format(&self) -> Format {
        self.format
    }

    /// How it tells of loss, unless its format settles that.
    pub fn feedback(&self) -> Feedback {
        self.feedback
    }

    /// The latency budget that holds for both ends.
    pub fn latency(&self) -> Duration {
        self.decoder.context.latency
    }

    /// The longest that it holds any of the flow's streams behind a gap.
    pub fn max_wait(&self) -> Duration {
        let context = &self.decoder.context;
        context
            .nack
            .params
            .video
            .iter()
            .map(|stream| context.wait(stream))
            .fold(context.latency, Duration::max)
    }

    /// Whether a sender has been heard recently that may be asked for repair, or whether any standard parity has come.
    pub fn hears_sender(&self) -> bool {
        self.decoder.hears_sender(&self.peer)
    }

    /// Whether the sending agent has answered this very receiver. With a key, that shows it to be no recording.
    pub fn is_answered(&self) -> bool {
        self.peer.is_proven()
    }

    /// The sender's budget, if that is longer than ours and the sender cannot be told so. With a standard format,
    /// the longest wait that its parity has needed in vain.
    pub fn unheeded_latency(&self) -> Option<Duration> {
        self.decoder.unheeded_latency()
    }

    /// The bytes that it holds in datagram buffers.
    pub fn buffered_bytes(&self) -> usize {
        self.decoder.buffered_bytes() + self.tunnel.as_ref().map_or(0, |tunnel| tunnel.held_bytes())
    }

    /// Each path by which envelopes have come, in the sender's order.
    pub fn paths(&self, now: Time) -> impl Iterator<Item = PathStatus> {
        self.tunnel.iter().flat_map(move |tunnel| tunnel.statuses(now))
    }

    fn on_packet(&mut self, now: Time, received: &Received<'_>) -> Verdict {
        let wrapping = match &mut self.tunnel {
            Some(tunnel) => tunnel.receive(now, received, &mut self.peer),
            None => Ok(Wrapping::Bare),
        };
        match wrapping {
            Ok(Wrapping::Bare) => self.on_bare(now, received),
            Ok(Wrapping::Envelope) => {
                self.drain_tunnel(now);
                Verdict::Consumed
            }
            Err(rejection) => {
                self.decoder.context.reject(rejection);
                if matches!(rejection, Rejection::Key | Rejection::Encryption) {
                    self.answer_stranger(now, received, TransmitKind::Envelope);
                }
                Verdict::Drop
            }
        }
    }

    fn on_bare(&mut self, now: Time, received: &Received<'_>) -> Verdict {
        let bytes = received.datagram.bytes;
        let verdict = match received.port {
            Port::Media | Port::Repair if self.decoder.is_agent_packet(bytes) => {
                self.on_agent_packet(now, received)
            }
            Port::Media => self.on_media(now, received),
            Port::Parity if self.decoder.on_parity_port(received, &mut self.peer) => Verdict::Consumed,
            Port::Repair | Port::Parity => Verdict::Drop,
        };
        if verdict != Verdict::Drop {
            self.peer.earn(bytes.len() + self.decoder.context.ip_header);
        }
        verdict
    }

    fn on_media(&mut self, now: Time, received: &Received<'_>) -> Verdict {
        let admission = self.peer.admit_media(now, received.from);
        let verdict = if admission == Admission::RefuseAndChallenge {
            Verdict::Drop
        } else {
            if let Some(tunnel) = &mut self.tunnel {
                tunnel.on_bare(now, received.datagram.bytes.len() + self.decoder.context.ip_header);
            }
            self.decoder.on_bare_media(received.datagram)
        };
        if admission != Admission::Accept {
            self.answer_stranger(now, received, TransmitKind::Feedback);
        }
        verdict
    }

    fn on_agent_packet(&mut self, now: Time, received: &Received<'_>) -> Verdict {
        let way_back = self.peer.way_back().map(|address| address.remote);
        let is_elsewhere = way_back.is_some_and(|address| address != received.from.remote);
        match self.decoder.on_agent_packet(received.datagram.bytes, &mut self.peer) {
            Ok(is_newest) if is_newest => {
                self.decoder.context.has_repair_port = received.port == Port::Repair;
                self.peer.follow(received.port, received.from);
                if is_elsewhere {
                    self.decoder.report_now();
                }
            }
            Ok(_) => {}
            Err(rejection) => {
                self.decoder.context.reject(rejection);
                // A sender that has restarted elsewhere gets none of our reports, and needs one to prove itself.
                let is_unproven = matches!(rejection, Rejection::Replay | Rejection::OtherSender);
                if is_unproven && way_back != Some(received.from.remote) {
                    self.answer_stranger(now, received, TransmitKind::Feedback);
                }
            }
        }
        Verdict::Consumed
    }

    /// Sends a packet of ours. As feedback it is a challenge, which a sender answers. As an envelope it shows a sender that
    /// its settings differ.
    fn answer_stranger(&mut self, now: Time, received: &Received<'_>, kind: TransmitKind) {
        let strangers = if kind == TransmitKind::Feedback {
            &mut self.peer.challenges
        } else {
            &mut self.peer.mismatches
        };
        if !strangers.on_datagram(now, received.from, received.datagram.bytes.len()) {
            return;
        }
        let (answer, output) = match &mut self.tunnel {
            Some(tunnel) if tunnel.encrypts() => (tunnel.write_refusal(), &mut self.decoder.context.output),
            _ => {
                let Some(hello) = self.decoder.hello() else { return };
                hello
            }
        };
        if strangers.admit_answer(now, answer.len()) {
            output.push(kind, Some(received.from), answer.into());
        }
    }

    /// Decodes what has come out of the tunnel, which has checked where it comes from.
    fn drain_tunnel(&mut self, now: Time) {
        let Self { tunnel: Some(tunnel), decoder, peer, .. } = self else { return };
        while let Some((turn, datagram)) = tunnel.pop_received(now) {
            let (channel, datagram) = without_label(datagram);
            decoder.context.held_below = match turn {
                Turn::Waited(held_for) => held_for,
                Turn::OutOfTurn if decoder.is_repaired_by(channel, datagram.bytes) => Duration::ZERO,
                Turn::OutOfTurn => continue,
            };
            if !is_own_packet(datagram.bytes) {
                decoder.on_media(channel, datagram);
            } else if let Err(rejection) = decoder.on_agent_packet(datagram.bytes, peer) {
                decoder.context.reject(rejection);
            }
            if turn == Turn::OutOfTurn {
                tunnel.on_taken_early();
            }
        }
        decoder.context.held_below = Duration::ZERO;
    }

    fn on_reply(&mut self, channel: u8, reply: Datagram<'_>) -> Verdict {
        let looks_like_ours = is_own_packet(reply.bytes);
        let mut labelled = Vec::new();
        let reply = with_label(channel, reply, &mut labelled);
        if self.decoder.send_reply(reply) {
            self.send_feedback();
        } else if looks_like_ours {
            // The sender would take it for our feedback.
            return Verdict::Drop;
        } else if let Some(tunnel) = self.tunnel.as_mut().filter(|tunnel| tunnel.is_in_use()) {
            tunnel.send(reply, false);
        } else {
            return if channel == 0 { Verdict::Forward } else { Verdict::Drop };
        }
        Verdict::Consumed
    }

    pub(crate) fn run_due_timers(&mut self, now: Time) {
        self.decoder.context.now = now;
        if let Some(tunnel) = self.tunnel.as_mut().filter(|tunnel| is_due(tunnel.deadline(), now)) {
            tunnel.on_timeout(now);
            self.drain_tunnel(now);
        }
        if is_due(self.decoder.deadline(), now) {
            self.decoder.on_timeout();
            self.send_feedback();
        }
    }

    /// Sends what the decoder has written: through the tunnel if the stream comes by that, or else to the peer's address.
    fn send_feedback(&mut self) {
        let context = &mut self.decoder.context;
        while let Some((kind, packet)) = context.feedback.pop() {
            let ip_bytes = packet.bytes.len() + context.ip_header;
            // A reply is the player's own, and would go to that address with no agent too.
            let mut destination =
                || if kind == Upstream::Reply { self.peer.way_back() } else { self.peer.spend(ip_bytes) };
            if let Some(tunnel) = self.tunnel.as_mut().filter(|tunnel| tunnel.is_in_use()) {
                tunnel.send(packet, kind == Upstream::RepeatedReply);
            } else if let Some(destination) = destination() {
                context.output.push(TransmitKind::Feedback, Some(destination), packet);
            } else {
                continue;
            }
            if kind != Upstream::Reply {
                context.accounting.stats.feedback_packets += 1;
                context.accounting.stats.feedback_bytes += ip_bytes as u64;
            }
        }
    }

    fn flush(&mut self, now: Time) {
        if let Some(tunnel) = &mut self.tunnel {
            tunnel.flush(now);
        }
        self.drain_tunnel(now);
        self.decoder.flush();
    }
}

/// For the tables that have a receiver for each of many flows.
impl Receiver {
    pub(crate) fn peer(&self) -> &Peer {
        &self.peer
    }

    pub(crate) fn peer_mut(&mut self) -> &mut Peer {
        &mut self.peer
    }

    /// Tells it that it is on an interface, and whether fragments reach it there.
    pub(crate) fn set_sees_fragments(&mut self, sees_them: bool) {
        self.decoder.context.output.large =
            if sees_them { LargeDatagrams::Fragments } else { LargeDatagrams::Whole };
    }

    /// The next datagram that waits, without running any timer.
    pub(crate) fn pop_transmit(&mut self) -> Option<Transmit<'_>> {
        self.decoder.context.output.pop()
    }

    /// Takes a media packet that its caller has held since it came. It is never forwarded in place.
    pub(crate) fn receive_held(&mut self, arrived: Time, received: Received<'_>) {
        if self.handle(arrived, ReceiverInput::Packet(received)) == Verdict::Forward {
            self.decoder.context.output.push(TransmitKind::Media, None, received.datagram);
        }
    }

    /// Delivers what another receiver of this flow still holds, and goes on with its counts.
    pub(crate) fn take_over_from(&mut self, now: Time, mut former: Self) {
        former.flush(now);
        self.decoder.context.now = now;
        self.decoder.absorb(former.decoder);
    }

    /// Takes in a receiver that has had our sender's media at its new address. If the player has had any of that, the
    /// other's streams go on in place of ours, which would ask for the same packets again.
    pub(crate) fn merge(&mut self, mut other: Self) {
        if other.stats().delivered > 0 {
            other.decoder.context.now = self.decoder.context.now;
            core::mem::swap(&mut self.decoder, &mut other.decoder);
        }
        self.decoder.absorb(other.decoder);
    }

    /// Those of its first channel, which is the only one that can come without envelopes.
    pub(crate) fn streams(&self) -> &Streams {
        &self.decoder.channels.all[0]
    }

    pub(crate) fn streams_mut(&mut self) -> &mut Streams {
        &mut self.decoder.channels.all[0]
    }

    pub(crate) fn rejected_mut(&mut self) -> &mut Rejections {
        &mut self.decoder.context.accounting.stats.rejected
    }

    /// Whether it holds a packet or lacks one.
    pub(crate) fn is_waiting(&self) -> bool {
        !self.decoder.context.output.is_empty() || self.decoder.channels.is_waiting()
    }
}
