//! A receiver above its link: it reads the peer's format, keeps the streams, and writes feedback in that format.

use alloc::borrow::ToOwned;
use alloc::boxed::Box;
use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Rtp;
use rand_pcg::Pcg32;

use super::native::{FeedbackWriter, ReceiverSession};
use super::parity::decoder::{HISTORY, ParityDecoder};
use super::rtcp::feedback::RtcpFeedback;
use super::rtcp::{self, RIST_RETRANSMISSION};
use crate::config::{Feedback, Format, ReceiverConfig};
use crate::io::{Datagram, ECN_BITS, Port, Received, TransmitKind, Verdict};
use crate::link::peer::{Peer, Proof};
use crate::replies::ReplySender;
use crate::stream::inbound::channels::Channels;
use crate::stream::inbound::context::{Context, Output};
use crate::time::{Time, earliest};
use crate::wire::{Key, Packet, Rejection, Role, is_own_packet};

/// What the sender speaks. It is chosen once.
#[derive(Debug)]
enum PeerFormat {
    /// Agent packets, both ways.
    Native(ReceiverSession, FeedbackWriter),
    /// Feedback in RTCP. A sender that is an agent adds its own packets.
    Rtcp(ReceiverSession, RtcpFeedback),
    /// The buffer is for a retransmission, with its mark taken off.
    Rist(RtcpFeedback, Vec<u8>),
    Parity(Box<ParityDecoder>),
}

#[derive(Debug)]
pub(crate) struct Decoder {
    format: PeerFormat,
    key: Option<Key>,
    pub channels: Channels,
    replies: ReplySender,
    pub context: Context,
}

impl Decoder {
    pub fn new(id: u32, config: &ReceiverConfig, rng: Pcg32) -> Self {
        let session = ReceiverSession::new(id, config);
        let mut context = Context::new(config, rng);
        if config.feedback.is_rtcp(config.format) {
            context.nack = session.rtcp_nack_config();
        }
        let format = match (config.format, config.feedback) {
            (Format::Native, Feedback::Native) => {
                PeerFormat::Native(session, FeedbackWriter::new(id, config))
            }
            (Format::Native, Feedback::Rtcp) => PeerFormat::Rtcp(session, RtcpFeedback::new(id, false)),
            (Format::Rist, _) => PeerFormat::Rist(RtcpFeedback::new(id, true), Vec::new()),
            (Format::St2022 | Format::Ulpfec, _) => {
                context.kept_packets = HISTORY;
                PeerFormat::Parity(Box::new(ParityDecoder::new(config)))
            }
        };
        // Only an agent that gets our own feedback says where its streams start.
        let waits_for_start = config.waits_for_start && matches!(format, PeerFormat::Native(..));
        Self {
            format,
            key: config.key.clone(),
            channels: Channels::new(waits_for_start),
            replies: ReplySender::new(id),
            context,
        }
    }

    /// Under a standard format our magic bytes mean nothing, and such a datagram passes as any other does.
    pub fn is_agent_packet(&self, bytes: &[u8]) -> bool {
        self.session().is_some() && is_own_packet(bytes)
    }

    /// Takes a media packet that the caller still has, and so can forward without a copy.
    pub fn on_bare_media(&mut self, media: Datagram<'_>) -> Verdict {
        self.context.output.allow_forwarding();
        self.on_media(0, media);
        self.context.output.take_verdict()
    }

    pub fn on_media(&mut self, channel: u8, media: Datagram<'_>) {
        self.context.watch.on_arrival(self.context.now);
        let stats = &mut self.context.accounting.stats;
        stats.received += 1;
        stats.received_bytes += (media.bytes.len() + self.context.ip_header) as u64;
        let has_lost =
            stats.mended + stats.lost > 0 || self.channels.buffers().any(|buffer| buffer.next < buffer.front);
        self.context.feedback_class = media.class & !ECN_BITS;
        let now = self.context.now;
        if self.session_mut().is_some_and(|session| session.on_media(now, has_lost)) {
            self.apply_params();
        }

        let Self { format, channels, context, .. } = self;
        let streams = channels.get_mut(channel);
        match format {
            PeerFormat::Native(..) => streams.on_media(media, context),
            PeerFormat::Rtcp(_, feedback) => {
                feedback.on_media(now, context.hears_agent);
                streams.on_media(media, context);
            }
            PeerFormat::Rist(feedback, unmarked) => {
                feedback.on_media(now, false);
                let media = without_rist_mark(media, unmarked, context);
                streams.on_media(media, context);
            }
            PeerFormat::Parity(parity) => parity.on_media(media, context),
        }
    }

    /// Returns whether it is the sender's newest packet, which shows where the sender is now.
    pub fn on_agent_packet(&mut self, bytes: &[u8], peer: &mut Peer) -> Result<bool, Rejection> {
        let (PeerFormat::Native(session, _) | PeerFormat::Rtcp(session, _)) = &mut self.format else {
            return Err(Rejection::Malformed);
        };
        let context = &mut self.context;
        context.accounting.stats.added_bytes += (bytes.len() + context.ip_header) as u64;
        let packet = Packet::parse(bytes, Role::Sender, self.key.as_ref())?;
        let is_newest = peer.admit_packet(context.now, &packet.header, session.proof_in(&packet))?;
        context.watch.on_arrival(context.now);
        if session.on_packet(context.now, &packet, &mut context.rng) {
            context.watch.on_new_sender();
            self.channels.all.iter_mut().for_each(|streams| streams.on_new_sender(context));
            self.replies.on_new_sender();
        }
        // An agent on an interface has many flows, and tells feedback apart by their names.
        if let PeerFormat::Native(_, feedback) = &mut self.format {
            feedback.writer.adopt_flow_name(packet.header.flow);
        }
        let params = packet.params();

        if params.is_some() {
            self.apply_params();
        }
        self.replies.on_packet(self.context.now, &packet);
        self.channels.on_agent_packet(&packet, &mut self.context);
        let follows_pause = params.is_some_and(|params| params.follows_pause);
        let departure = self.context.watch.on_stamp(self.context.now, packet.header.stamp, follows_pause);
        self.channels.buffers().for_each(|buffer| buffer.on_departure(departure, &mut self.context));
        Ok(is_newest)
    }

    /// Sends a datagram from the player so that it is mended, and returns true, if the sender takes such.
    pub fn send_reply(&mut self, reply: Datagram<'_>) -> bool {
        match &mut self.format {
            PeerFormat::Native(session, feedback) if session.mends_replies() => {
                self.replies.send(reply, &mut feedback.writer, &mut self.context);
                true
            }
            _ => false,
        }
    }

    /// Takes a datagram from one of a standard format's further ports. Returns whether it was the sender's.
    pub fn on_parity_port(&mut self, received: &Received<'_>, peer: &mut Peer) -> bool {
        let (bytes, context) = (received.datagram.bytes, &mut self.context);
        match &mut self.format {
            PeerFormat::Native(..) | PeerFormat::Rtcp(..) => return false,
            PeerFormat::Rist(feedback, _) if admit_rist(context.now, received, peer) => {
                feedback.on_rtcp(context.now, bytes);
            }
            PeerFormat::Rist(..) => return false,
            PeerFormat::Parity(parity) => parity.on_parity(bytes, context),
        }
        context.accounting.stats.added_bytes += (bytes.len() + context.ip_header) as u64;
        true
    }

    /// Whether a datagram may fill a gap that is waited for.
    pub fn is_repaired_by(&self, channel: u8, bytes: &[u8]) -> bool {
        if !self.channels.is_waiting() {
            return false;
        }
        if !is_own_packet(bytes) {
            return self.channels.all.get(usize::from(channel)).is_some_and(|streams| streams.lacks(bytes));
        }
        Packet::parse(bytes, Role::Sender, self.key.as_ref()).is_ok_and(|packet| packet.holds_symbol())
    }

    pub fn deadline(&self) -> Option<Time> {
        let own = match &self.format {
            PeerFormat::Native(session, _) => session.deadline(),
            PeerFormat::Rtcp(_, feedback) | PeerFormat::Rist(feedback, _) => feedback.deadline(),
            PeerFormat::Parity(parity) => parity.deadline(&self.context),
        };
        earliest([own, self.channels.deadline(&self.context), self.replies.deadline()])
    }

    /// Releases the media and writes the feedback that is due.
    pub fn on_timeout(&mut self) {
        let Self { format, channels, replies, context, .. } = self;
        channels.all.iter_mut().for_each(|streams| streams.on_timeout(context));
        match format {
            PeerFormat::Native(session, feedback) => {
                replies.repeat(&mut feedback.writer, context);
                feedback.poll(session, channels, context);
            }
            PeerFormat::Rtcp(_, feedback) | PeerFormat::Rist(feedback, _) => {
                feedback.poll(channels.buffers(), context)
            }
            PeerFormat::Parity(parity) => parity.release(context),
        }
    }

    /// Delivers all that it holds without waiting further.
    pub fn flush(&mut self) {
        match &mut self.format {
            PeerFormat::Parity(parity) => parity.flush(&mut self.context),
            _ => self.channels.all.iter_mut().for_each(|streams| streams.flush(&mut self.context)),
        }
    }

    /// Writes a packet that asks a sending agent to speak, if the format has one, and returns where it would be queued.
    pub fn hello(&mut self) -> Option<(&[u8], &mut Output)> {
        let PeerFormat::Native(session, feedback) = &mut self.format else { return None };
        Some((feedback.write_alone(self.context.now, session.hello()), &mut self.context.output))
    }

    /// Takes over from another decoder of the same flow: what that has yet to put in a stream is put in ours, what it
    /// holds there is delivered, and its counts go on.
    pub fn absorb(&mut self, mut other: Self) {
        let unsorted = other.channels.all[0].take_opening();
        other.context.now = self.context.now;
        other.flush();
        while let Some(transmit) = other.context.output.pop() {
            if transmit.kind == TransmitKind::Media {
                self.context.output.deliver(transmit.channel as u8, transmit.datagram, false);
            }
        }
        self.context.accounting.stats.add(&other.context.accounting.stats);
        for arrival in unsorted {
            self.channels.all[0].on_media(arrival.datagram(), &mut self.context);
        }
    }

    pub fn report_now(&mut self) {
        if let PeerFormat::Native(session, _) = &mut self.format {
            session.report_now(self.context.now);
        }
    }

    pub fn hears_sender(&self, peer: &Peer) -> bool {
        match &self.format {
            PeerFormat::Native(session, _) => session.hears_sender(),
            // Anything that sends RTP may answer a NACK.
            PeerFormat::Rtcp(..) => self.channels.all[0].has_rtp(),
            PeerFormat::Rist(..) => peer.is_heard(self.context.now),
            PeerFormat::Parity(_) => self.context.accounting.stats.repair_packets > 0,
        }
    }

    pub fn unheeded_latency(&self) -> Option<Duration> {
        match &self.format {
            PeerFormat::Parity(parity) => parity.needed_latency,
            _ => self.session()?.unheeded_latency(),
        }
    }

    pub fn buffered_bytes(&self) -> usize {
        let parity = if let PeerFormat::Parity(parity) = &self.format { parity.buffered_bytes() } else { 0 };
        self.context.pool.bytes() + parity
    }

    fn session(&self) -> Option<&ReceiverSession> {
        match &self.format {
            PeerFormat::Native(session, _) | PeerFormat::Rtcp(session, _) => Some(session),
            PeerFormat::Rist(..) | PeerFormat::Parity(_) => None,
        }
    }

    fn session_mut(&mut self) -> Option<&mut ReceiverSession> {
        match &mut self.format {
            PeerFormat::Native(session, _) | PeerFormat::Rtcp(session, _) => Some(session),
            PeerFormat::Rist(..) | PeerFormat::Parity(_) => None,
        }
    }

    fn apply_params(&mut self) {
        let (session, nack) = match &self.format {
            PeerFormat::Native(session, _) => (session, session.nack_config()),
            PeerFormat::Rtcp(session, _) => (session, session.rtcp_nack_config()),
            PeerFormat::Rist(..) | PeerFormat::Parity(_) => return,
        };
        self.context.latency = session.latency();
        self.context.hears_agent = session.hears_sender();
        self.context.nack = nack;
    }
}

/// A RIST sender's session is the SSRC of its RTCP. It changes that with its stream, and its address shows who it is then.
fn admit_rist(now: Time, received: &Received<'_>, peer: &mut Peer) -> bool {
    let Some(ssrc) = rtcp::writer_of(received.datagram.bytes) else { return false };
    let proof = if peer.way_back() == Some(received.from) { Proof::Given } else { Proof::Absent };
    let is_admitted = peer.admit(now, ssrc, proof).is_ok();
    if is_admitted {
        peer.follow(Port::Parity, received.from);
    }
    is_admitted
}

/// The packet as it was first sent. If it is a retransmission, that is a copy in `buffer`.
fn without_rist_mark<'a>(
    media: Datagram<'a>,
    buffer: &'a mut Vec<u8>,
    context: &mut Context,
) -> Datagram<'a> {
    if Rtp::parse(media.bytes).is_none_or(|rtp| rtp.ssrc() & RIST_RETRANSMISSION == 0) {
        return media;
    }
    context.accounting.stats.repair_packets += 1;
    context.output.forbid_forwarding();
    media.bytes.clone_into(buffer);
    rtcp::mark_retransmission(buffer, false);
    Datagram { bytes: buffer, ..media }
}
