//! Recovers a flow from the sending agent's packets, and sends it feedback.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Rtp;

use super::announced::AnnouncedStream;
use super::context::Context;
use super::departure::Departures;
use super::feedback::FeedbackWriter;
use super::nack::Bitmap;
use super::reorder::ReorderBuffer;
use super::rtp::RtpStream;
use crate::config::ReceiverConfig;
use crate::fec::{self, Fingerprint, RepairSymbol};
use crate::io::{Datagram, PeerAddr};
use crate::probation::{Candidate, MAX_RTP_STREAMS, Probation, Standing};
use crate::session::{ReceiverSession, SenderMatch};
use crate::time::{Time, earliest, is_due};
use crate::wire::{Chunk, Header, Key, Packet, Rejection, Role, StreamId};

/// From this many packets on, an answer takes long enough for the state of the queue to matter.
const LARGE_NACK: usize = 8;

#[derive(Debug)]
pub(super) struct NativeDecoder {
    pub session: ReceiverSession,
    pub feedback: FeedbackWriter,
    announced: AnnouncedStream,
    rtp: Vec<RtpStream>,
    probation: Probation,
    departures: Departures,
    key: Option<Key>,
    /// A buffer for the steps of arrivals.
    steps: Vec<u8>,
}

impl NativeDecoder {
    pub fn new(session: u32, config: &ReceiverConfig) -> Self {
        Self {
            session: ReceiverSession::new(session, config.latency, config.key.is_some()),
            feedback: FeedbackWriter::new(session, config),
            announced: AnnouncedStream::new(),
            rtp: Vec::new(),
            probation: Probation::default(),
            departures: Departures::default(),
            key: config.key.clone(),
            steps: Vec::new(),
        }
    }

    pub fn on_media(&mut self, media: Datagram<'_>, context: &mut Context) {
        self.feedback.earn(media.bytes.len() + context.ip_header);
        self.feedback.set_class(media.class);
        if self.session.on_media(context.now) {
            self.apply_params(context);
        }
        let fingerprint = fec::fingerprint(media.bytes);
        context.arriving = Some((fingerprint, media.class));
        let queued = self.departures.on_media(context.now);
        context.overdue = context.nack.params.overdue(queued);
        match Rtp::parse(media.bytes) {
            Some(rtp) => self.on_rtp(&rtp, media, fingerprint, context),
            None => self.announced.on_media(media, fingerprint, context),
        }
        self.release(context);
    }

    /// Returns whether it is the sender's newest packet.
    pub fn on_agent_packet(&mut self, bytes: &[u8], context: &mut Context) -> bool {
        let ip_bytes = bytes.len() + context.ip_header;
        self.feedback.earn(ip_bytes);
        context.accounting.stats.added_bytes += ip_bytes as u64;
        let is_newest = self.read_packet(bytes, context).unwrap_or_else(|rejection| {
            context.accounting.stats.rejected.count(rejection);
            context.events.on_rejection(rejection);
            false
        });
        self.release(context);
        is_newest
    }

    pub fn on_timeout(&mut self, feedback_to: Option<PeerAddr>, context: &mut Context) {
        self.release(context);
        self.feedback.destination = feedback_to;
        let is_reporting = is_due(self.session.deadline(), context.now);
        if is_reporting {
            let report = self.session.report(context.now, context.accounting.counts(), &mut context.rng);
            self.feedback.send(&Chunk::Report(report), context);
        }
        self.announced.request_overdue_announcements(context);
        let seen = self.session.newest_counter();
        for buffer in self.rtp.iter_mut().map(|stream| &mut stream.buffer).chain(self.announced.buffer_mut())
        {
            let mut bitmap = Bitmap::default();
            let nack = buffer.poll_nack(seen, &mut bitmap, context);
            // Arrivals go ahead of a large NACK too, so that its answer is planned from the queue as it is now.
            let is_large = nack.is_some_and(|nack| nack.offsets().count() >= LARGE_NACK);
            if (is_reporting || is_large)
                && context.nack.params.wants_arrivals
                && let Some(arrivals) = buffer.take_arrivals(context, &mut self.steps)
            {
                self.feedback.send(&Chunk::Arrivals(arrivals), context);
            }
            if let Some(nack) = nack {
                self.feedback.send(&Chunk::Nack(nack), context);
            }
        }
        self.feedback.flush(context);
    }

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        let streams = self.rtp.iter().map(|stream| stream.deadline(context));
        earliest(streams.chain([self.announced.deadline(context), self.session.deadline()]))
    }

    /// Delivers all that it holds without waiting further.
    pub fn flush(&mut self, context: &mut Context) {
        self.announced.flush(context);
        for stream in &mut self.rtp {
            stream.flush(context);
        }
    }

    pub fn hello(&mut self, now: Time) -> Option<&[u8]> {
        self.feedback.write_alone(now, self.session.hello())
    }

    fn on_rtp(
        &mut self,
        rtp: &Rtp<'_>,
        media: Datagram<'_>,
        fingerprint: Fingerprint,
        context: &mut Context,
    ) {
        let id = StreamId::Rtp(rtp.ssrc());
        if self.rtp_stream(id).is_none() {
            match self.probation.judge(rtp, fingerprint) {
                Standing::Proven(first) if self.make_room(context) => {
                    let second = Candidate::new(rtp, fingerprint);
                    self.rtp.push(RtpStream::new(id, &first, &second, &self.announced, context));
                    self.announced.on_adopted(first.fingerprint);
                    context.rtp_streams.push(rtp.ssrc());
                }
                Standing::Copy if self.announced.is_settling(context.now, context) => {
                    context.accounting.stats.duplicates += 1;
                    return;
                }
                _ => {}
            }
        }
        match self.rtp_stream(id) {
            Some(stream) => stream.on_media(rtp.sequence(), media, fingerprint, context),
            None => self.announced.on_media(media, fingerprint, context),
        }
    }

    /// Whether there is room for one more RTP stream, after closing an idle one if need be.
    fn make_room(&mut self, context: &mut Context) -> bool {
        if self.rtp.len() == MAX_RTP_STREAMS
            && let Some(idle) = self.rtp.iter().position(|stream| stream.is_idle(context))
        {
            context.rtp_streams.swap_remove(idle);
            self.rtp.swap_remove(idle).close(context);
        }
        self.rtp.len() < MAX_RTP_STREAMS
    }

    /// Returns whether it is the sender's newest packet.
    fn read_packet(&mut self, bytes: &[u8], context: &mut Context) -> Result<bool, Rejection> {
        let packet = Packet::parse(bytes, Role::Sender, self.key.as_ref())?;
        let sender = self.session.on_packet(context.now, &packet);
        match sender {
            SenderMatch::Replay => return Err(Rejection::Replay),
            SenderMatch::Former => return Ok(false),
            SenderMatch::New => {
                self.announced.on_new_sender(context);
                self.departures = Departures::default();
            }
            SenderMatch::Current | SenderMatch::Reordered => {}
        }
        self.departures.on_agent_packet(context.now, packet.header.stamp);
        for chunk in packet.chunks() {
            self.on_chunk(&packet.header, chunk, context);
        }
        Ok(sender != SenderMatch::Reordered)
    }

    fn on_chunk(&mut self, header: &Header, chunk: Chunk<'_>, context: &mut Context) {
        match chunk {
            Chunk::Params(params) => {
                self.session.on_params(context.now, header, params, &mut context.rng);
                self.apply_params(context);
            }
            Chunk::Announce { first, fingerprints } => {
                self.announced.on_announcement(first, fingerprints, context)
            }
            Chunk::Repair(stream, repair) => self.on_repair(stream, &repair, context),
            Chunk::Probe { stream, end, wants_answer } => {
                if let Some(buffer) = self.buffer(stream)
                    && buffer.extend_to(buffer.widen(end), Duration::ZERO, context)
                    && wants_answer
                {
                    buffer.nacks.owe_answer();
                }
            }
            Chunk::Gap { stream, first, count, cause } => {
                if let Some(buffer) = self.buffer(stream) {
                    buffer.on_gap(buffer.widen_range(first, count), cause, context);
                }
            }
            Chunk::RepairAdvert { stream, first, count, symbols } => {
                if let Some(buffer) = self.buffer(stream) {
                    buffer.suppress_nacks(buffer.widen_range(first, count), symbols, context);
                }
            }
            Chunk::Flow(..) | Chunk::Report(_) | Chunk::Nack(_) | Chunk::Arrivals(_) | Chunk::Unknown => {}
        }
    }

    fn on_repair(&mut self, stream: StreamId, repair: &RepairSymbol<'_>, context: &mut Context) {
        context.accounting.stats.repair_packets += 1;
        if stream == StreamId::Announced {
            self.announced.on_repair(repair, context);
        } else if let Some(stream) = self.rtp_stream(stream) {
            stream.on_repair(repair, context);
        }
    }

    fn apply_params(&self, context: &mut Context) {
        context.latency = self.session.latency();
        context.nack = self.session.nack_config();
    }

    fn release(&mut self, context: &mut Context) {
        self.announced.release(context);
        for stream in &mut self.rtp {
            stream.release(context);
        }
    }

    fn rtp_stream(&mut self, id: StreamId) -> Option<&mut RtpStream> {
        self.rtp.iter_mut().find(|stream| stream.buffer.id == id)
    }

    fn buffer(&mut self, id: StreamId) -> Option<&mut ReorderBuffer> {
        match id {
            StreamId::Announced => self.announced.buffer_mut(),
            StreamId::Rtp(_) => self.rtp_stream(id).map(|stream| &mut stream.buffer),
        }
    }
}
