//! What a sender does with its receivers' packets.

use core::time::Duration;

use airmend_media::{Content, is_rtcp};

use super::Sender;
use crate::format::encoder::PeerFormat;
use crate::format::rtcp::asks_for_key_frame;
use crate::io::{Datagram, TransmitKind, Verdict};
use crate::link::model::{Echo, Reporter};
use crate::stream::outbound::stream::FlowState;
use crate::time::{Time, ms};
use crate::wire::{
    Arrivals, Chunk, Header, Nack, Packet, Rejection, Report, Role, is_own_packet, without_label,
};

/// A report is answered unless an agent packet left this recently, as the next report needs one to time. It is half
/// the interval between reports. On a congested link it grows, as far as the longest. On a calm one, every second report
/// is answered.
const HEARTBEAT: Duration = ms(50);
const LONGEST_HEARTBEAT: Duration = ms(500);

/// A hello among a receiver's first few packets was prompted by the flow's first media packet.
const FIRST_HELLOS: u32 = 3;

impl Sender {
    /// Takes a datagram from the far end that is in no envelope, or has come out of one.
    pub(super) fn on_reply(&mut self, now: Time, datagram: Datagram<'_>) -> Verdict {
        let bytes = datagram.bytes;
        let is_from_agent = is_own_packet(bytes);
        let (format, mut parts) = self.format_and_parts();
        match format {
            PeerFormat::Native | PeerFormat::Rtcp(_) if is_from_agent => {
                self.on_agent_packet(now, datagram);
                Verdict::Consumed
            }
            PeerFormat::Parity(_) if is_from_agent => Verdict::Consumed,
            PeerFormat::Native => {
                self.heed_player(now, bytes);
                Verdict::Forward
            }
            PeerFormat::Rtcp(responder) => {
                let Some(reporter) = responder.on_rtcp(now, bytes, None, &mut parts) else {
                    return Verdict::Forward;
                };
                self.count_feedback(now, bytes);
                if !reporter.is_agent {
                    // A player's RTCP is of use to the camera too.
                    return Verdict::Forward;
                }
                self.session.on_report(reporter.id, false);
                Verdict::Consumed
            }
            PeerFormat::Rist(responder, rist) => {
                if responder.on_rtcp(now, bytes, Some(rist), &mut parts).is_some() {
                    self.count_feedback(now, bytes);
                }
                if is_rtcp(bytes) { Verdict::Consumed } else { Verdict::Forward }
            }
            PeerFormat::Parity(parity) => {
                if parity.on_rtcp(now, bytes, parts.estimator) {
                    self.transmitter.stats.feedback_packets += 1;
                }
                Verdict::Forward
            }
        }
    }

    fn on_agent_packet(&mut self, now: Time, Datagram { bytes, class }: Datagram<'_>) {
        let packet = match self.authenticate(bytes) {
            Ok(packet) => packet,
            Err(rejection) => return self.reject(now, rejection),
        };
        // Until it has reported, a session may be a recording.
        if self.config.mends_replies && self.reports.knows(packet.header.session) {
            self.replies.on_packet(
                now,
                &packet,
                class,
                self.estimator.estimate(),
                &mut self.transmitter.stats,
            );
        }
        if packet.holds_replies() {
            return self.drain_replies(now);
        }
        self.count_feedback(now, bytes);
        if let Some(responder) = self.format.responder() {
            responder.on_agent_heard(now);
        }
        for chunk in packet.chunks() {
            match chunk {
                Chunk::Report(report) => self.on_report(now, &packet, &report),
                Chunk::Arrivals(arrivals) => self.on_arrivals(now, &packet.header, &arrivals),
                Chunk::Nack(nack) => self.on_nack(now, &packet.header, &nack),
                Chunk::Incident(notice) if self.estimator.knows(packet.header.session) => {
                    self.incidents.hear(now, packet.header.session, &notice)
                }
                _ => {}
            }
        }
    }

    /// Queues for the camera the replies whose turn has come.
    pub(super) fn drain_replies(&mut self, now: Time) {
        let mut wants_key_frame = false;
        self.replies.release(now, self.estimator.estimate().latency, |reply| {
            let (channel, reply) = without_label(reply);
            wants_key_frame |= asks_for_key_frame(reply.bytes);
            self.transmitter.queue.push_in(channel, TransmitKind::Reply, reply);
        });
        if wants_key_frame {
            self.rate_control.on_reference_lost(now);
        }
    }

    /// A player's request for a key frame also goes to an encoder that takes no RTCP.
    fn heed_player(&mut self, now: Time, reply: &[u8]) {
        if asks_for_key_frame(reply) {
            self.rate_control.on_reference_lost(now);
        }
    }

    /// Whether a datagram is an agent packet with the player's replies.
    pub(crate) fn holds_replies(&self, bytes: &[u8]) -> bool {
        Packet::parse(bytes, Role::Receiver, self.config.key.as_ref())
            .is_ok_and(|packet| packet.holds_replies())
    }

    fn count_feedback(&mut self, now: Time, bytes: &[u8]) {
        self.transmitter.stats.feedback_packets += 1;
        self.transmitter.stats.feedback_bytes += (bytes.len() + self.config.header_bytes()) as u64;
        self.pending_since = Some(now);
    }

    fn authenticate<'a>(&mut self, bytes: &'a [u8]) -> Result<Packet<'a>, Rejection> {
        let packet = Packet::parse(bytes, Role::Receiver, self.config.key.as_ref())?;
        if self.config.key.is_some() && !self.reports.is_fresh(&packet.header) {
            return Err(Rejection::Replay);
        }
        Ok(packet)
    }

    pub(super) fn reject(&mut self, now: Time, rejection: Rejection) {
        self.transmitter.stats.rejected.count(rejection);
        self.events.on_rejection(rejection);
        if matches!(rejection, Rejection::Key | Rejection::Version(_)) {
            self.session.on_mismatch(now);
            if self.session.owes_params() {
                self.pending_since = Some(now);
            }
        }
    }

    fn on_report(&mut self, now: Time, packet: &Packet<'_>, report: &Report) {
        let header = &packet.header;
        let is_for_us = self.session.is_addressed_by(report);
        if self.config.key.is_none() || self.session.is_fresh(now, report) {
            self.learn_from_report(now, packet, report);
        }
        let is_established = is_for_us && self.estimator.params().heard == header.session;
        let path = self.estimate();
        let heartbeat = if path.is_calm {
            self.estimator.report_interval() * 3 / 2
        } else {
            let headroom = if path.standing_delay > HEARTBEAT { 0.0 } else { path.headroom };
            HEARTBEAT.div_f64(headroom.max(HEARTBEAT.div_duration_f64(LONGEST_HEARTBEAT)))
        };
        let needs_heartbeat = now - self.transmitter.last_sent() > heartbeat;
        self.session.on_report(header.session, !is_established || needs_heartbeat);
    }

    fn learn_from_report(&mut self, now: Time, packet: &Packet<'_>, report: &Report) {
        let header = &packet.header;
        let (id, is_for_us) = (header.session, self.session.is_addressed_by(report));
        // A move of our address prompts a hello from a new receiver, which is no reason to forget the one that we have.
        let has_other_agent =
            self.estimate().protecting && self.estimate().receivers > 0 && !self.estimator.knows(id);
        if !is_for_us && has_other_agent && !self.estimate().group {
            return;
        }
        let Some(reception) = self.reports.take(header, report) else { return };
        self.estimator.on_heard(now, Reporter { id, is_agent: true }, Some(report.latency));
        if !is_for_us {
            if header.counter <= FIRST_HELLOS {
                self.estimator.on_first_answer(now, id);
            }
        } else if let Some(echo) = Echo::read(now, header.stamp, report) {
            self.estimator.on_echo(now, id, echo);
        }
        self.estimator.on_reception(now, id, reception);
        if let Some(delivery) = packet.delivery() {
            self.estimator.on_delivery(now, id, &delivery);
        }
    }

    fn on_arrivals(&mut self, now: Time, header: &Header, arrivals: &Arrivals<'_>) {
        if !self.estimator.accept_feedback(now, header.session) {
            return;
        }
        let Some(stream) = self.streams.get_mut(arrivals.stream) else { return };
        let is_reference_lost = stream.on_arrivals(now, header, arrivals, &mut self.estimator);
        let is_audio = stream.frames.classifier.content() == Content::Audio;
        // One member of a group must not have key frames sent to all.
        if is_reference_lost && !is_audio && !self.estimator.estimate().group {
            self.rate_control.on_reference_lost(now);
        }
    }

    fn on_nack(&mut self, now: Time, header: &Header, nack: &Nack<'_>) {
        if !self.estimator.accept_feedback(now, header.session) {
            return;
        }
        self.transmitter.stats.requests += 1;
        self.estimator.update(now);
        let path = self.estimator.estimate();
        let flow =
            FlowState { now, config: &self.config, path, reserve: self.transmitter.reserve(), starts: &[] };
        if let Some(stream) = self.streams.get_mut(nack.stream) {
            stream.on_nack(&flow, nack);
        }
    }

    /// Whether a packet is a receiver's call that names packets of this flow. If so, the call is answered.
    pub(crate) fn answer_call(&mut self, now: Time, bytes: &[u8]) -> bool {
        let call = Packet::parse(bytes, Role::Receiver, self.config.key.as_ref());
        let is_ours = call.is_ok_and(|call| self.streams.has_sent_any(call.sample()));
        if is_ours {
            self.session.owe_params();
            self.pending_since = Some(now);
        }
        is_ours
    }
}
