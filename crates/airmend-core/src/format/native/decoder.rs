//! Recovers a flow from the sending agent's packets or from any sender's retransmissions, and sends feedback.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Rtp;

use super::feedback::FeedbackWriter;
use crate::config::{Format, ReceiverConfig};
use crate::fec::{self, Fingerprint, RepairSymbol};
use crate::format::native::{ReceiverSession, SenderMatch};
use crate::format::rtcp::feedback::RtcpFeedback;
use crate::io::{Datagram, PeerAddr};
use crate::stream::inbound::announced::AnnouncedStream;
use crate::stream::inbound::context::Context;
use crate::stream::inbound::departure::Departures;
use crate::stream::inbound::nack::Bitmap;
use crate::stream::inbound::opening::{KnownStarts, Opening};
use crate::stream::inbound::reorder::ReorderBuffer;
use crate::stream::inbound::rtp::RtpStream;
use crate::stream::inbound::slot::Arrival;
use crate::stream::probation::{Candidate, MAX_RTP_STREAMS, Probation, Standing};
use crate::time::{Time, earliest, is_due, ms};
use crate::wire::{Chunk, Header, Key, Packet, Rejection, Role, Start, StreamId};

/// From this many packets on, an answer takes long enough for the state of the queue to matter.
const LARGE_NACK: usize = 8;

/// The longest wait for word of a stream's start. It covers a lost hello on any link that NACKs can serve.
const LONGEST_OPENING: Duration = ms(50);

/// After a pause this long, what comes may be a new stream.
const PAUSE: Duration = ms(1000);

#[derive(Debug)]
pub(crate) struct NativeDecoder {
    pub session: ReceiverSession,
    pub feedback: FeedbackWriter,
    /// Takes the place of the session's reports and of our own NACKs.
    rtcp: Option<Box<RtcpFeedback>>,
    announced: AnnouncedStream,
    rtp: Vec<RtpStream>,
    probation: Probation,
    departures: Departures,
    /// Nothing if a stream's first packets pass at once.
    starts: Option<KnownStarts>,
    opening: Option<Opening>,
    last_media: Option<Time>,
    key: Option<Key>,
}

impl NativeDecoder {
    pub fn new(session: u32, config: &ReceiverConfig) -> Self {
        let is_rtcp = config.feedback.is_rtcp(config.format);
        Self {
            rtcp: is_rtcp.then(|| Box::new(RtcpFeedback::new(session, config.format == Format::Rist))),
            session: ReceiverSession::new(session, config.latency, config.key.is_some()),
            feedback: FeedbackWriter::new(session, config),
            announced: AnnouncedStream::new(),
            rtp: Vec::new(),
            probation: Probation::default(),
            departures: Departures::default(),
            starts: (config.waits_for_start && !is_rtcp).then(KnownStarts::default),
            opening: None,
            last_media: None,
            key: config.key.clone(),
        }
    }

    pub fn on_media(&mut self, media: Datagram<'_>, context: &mut Context) {
        self.feedback.earn(media.bytes.len() + context.ip_header);
        self.feedback.set_class(media.class);
        if self.session.on_media(context.now) || self.last_media.is_none() {
            self.apply_params(context);
        }
        if let Some(rtcp) = &mut self.rtcp {
            rtcp.on_media(context.now, self.session.hears_sender());
        }
        let fingerprint = fec::fingerprint(media.bytes);
        context.arriving = Some((fingerprint, media.class));
        let queued = self.departures.on_media(context.now);
        context.overdue = context.nack.params.overdue(queued) + context.held_below;
        let previous = self.last_media.replace(context.now);
        if self.starts.is_some() && previous.is_none_or(|previous| context.now - previous >= PAUSE) {
            self.open_after_pause(media, previous.is_none(), context);
        }
        self.decode(media, fingerprint, context);
        self.release(context);
    }

    /// Takes a datagram from RIST's port for RTCP. Returns whether it is the sender's.
    pub fn on_rtcp(&mut self, from: PeerAddr, bytes: &[u8], context: &mut Context) -> bool {
        let is_taken =
            self.rtcp.as_mut().is_some_and(|rtcp| rtcp.on_rtcp(context.now, from, bytes, &mut self.feedback));
        if is_taken {
            self.feedback.earn(bytes.len() + context.ip_header);
            context.accounting.stats.added_bytes += (bytes.len() + context.ip_header) as u64;
        }
        is_taken
    }

    /// Whether there is a sender to ask. For plain RTCP, any that sends RTP may answer.
    pub fn hears_sender(&self, now: Time) -> bool {
        match &self.rtcp {
            Some(rtcp) => rtcp.hears_rist_sender(now).unwrap_or(!self.rtp.is_empty()),
            None => self.session.hears_sender(),
        }
    }

    /// Whether it holds a packet or lacks one.
    pub fn is_waiting(&self) -> bool {
        self.opening.is_some() || self.announced.is_waiting() || self.rtp.iter().any(RtpStream::is_waiting)
    }

    /// Whether a media packet would fill a gap that is still open.
    pub fn lacks(&self, media: &[u8]) -> bool {
        let fills_gap = |rtp: Rtp<'_>| {
            let stream = self.rtp.iter().find(|stream| stream.buffer.id == StreamId::Rtp(rtp.ssrc()))?;
            Some(stream.buffer.slots.get(stream.buffer.widen(rtp.sequence().into()))?.is_open())
        };
        Rtp::parse(media).and_then(fills_gap).unwrap_or_else(|| self.announced.lacks(fec::fingerprint(media)))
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
        if let Some(rtcp) = &mut self.rtcp {
            return rtcp.poll(buffers(&mut self.rtp, &mut self.announced), &mut self.feedback, context);
        }
        let is_reporting = is_due(self.session.deadline(), context.now);
        if is_reporting {
            self.send_report(context);
        }
        self.announced.request_overdue_announcements(context);
        let has_nacked = self.send_nacks(context);
        // A report that rides on a NACK saves a packet, and a wake-up at each end.
        if has_nacked && !is_reporting && self.session.may_report_early(context.now) {
            self.send_report(context);
        }
        self.feedback.flush(context);
    }

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        let streams = self.rtp.iter().map(|stream| stream.deadline(context));
        let opening = self.opening.as_ref().map(|opening| opening.until);
        let feedback = self.rtcp.as_ref().map_or_else(|| self.session.deadline(), |rtcp| rtcp.deadline());
        earliest(streams.chain([self.announced.deadline(context), feedback, opening]))
    }

    /// Delivers all that it holds without waiting further.
    pub fn flush(&mut self, context: &mut Context) {
        while self.opening.is_some() {
            self.end_opening(context);
        }
        self.announced.flush(context);
        for stream in &mut self.rtp {
            stream.flush(context);
        }
    }

    pub fn hello(&mut self, now: Time) -> &[u8] {
        self.feedback.write_alone(now, self.session.hello())
    }

    fn send_report(&mut self, context: &mut Context) {
        let report = self.session.report(context.now, context.accounting.tally.counts(), &mut context.rng);
        self.feedback.send(&Chunk::Report(report), context);
        for buffer in buffers(&mut self.rtp, &mut self.announced) {
            self.feedback.send_arrivals(buffer, context);
        }
    }

    /// Returns whether any was due.
    fn send_nacks(&mut self, context: &mut Context) -> bool {
        let seen = self.session.newest_counter();
        let mut has_nacked = false;
        for buffer in buffers(&mut self.rtp, &mut self.announced) {
            let mut bitmap = Bitmap::default();
            let Some(nack) = buffer.poll_nack(seen, &mut bitmap, context) else { continue };
            // Arrivals go ahead of a large NACK, so that its answer is planned from the queue as it is now.
            if nack.offsets().count() >= LARGE_NACK {
                self.feedback.send_arrivals(buffer, context);
            }
            self.feedback.send(&Chunk::Nack(nack), context);
            has_nacked = true;
        }
        has_nacked
    }

    fn decode(&mut self, media: Datagram<'_>, fingerprint: Fingerprint, context: &mut Context) {
        let rtp = Rtp::parse(media.bytes);
        if let Some(rtp) = rtp.filter(|_| self.opening.is_none())
            && !self.admit_rtp(&rtp, fingerprint, context)
        {
            return;
        }
        if let Some(opening) = &mut self.opening {
            opening.hold(Arrival::new(media, fingerprint, Arrival::UNORDERED, context), claimed_stream(rtp));
        } else if let Some(rtp) = rtp
            && let Some(stream) = self.rtp_stream(StreamId::Rtp(rtp.ssrc()))
        {
            stream.on_media(&rtp, media, fingerprint, context);
        } else {
            self.announced.on_media(media, fingerprint, context);
        }
    }

    /// Starts a packet's stream if the packet proves it. Returns false for a copy of the stream's first.
    fn admit_rtp(&mut self, rtp: &Rtp<'_>, fingerprint: Fingerprint, context: &mut Context) -> bool {
        let id = StreamId::Rtp(rtp.ssrc());
        if self.rtp_stream(id).is_some() {
            return true;
        }
        match self.probation.judge(rtp, fingerprint) {
            Standing::Proven(first) => {
                let is_start_unknown = self.starts.as_ref().is_some_and(|starts| !starts.has(id));
                if is_start_unknown && self.announced.holds(first.fingerprint) {
                    self.open(id, Some(first), context);
                } else {
                    self.start_rtp(id, &first, &Candidate::new(rtp, fingerprint), context);
                }
            }
            Standing::Copy if self.announced.is_settling(context.now, context) => {
                context.accounting.stats.duplicates += 1;
                return false;
            }
            _ => {}
        }
        true
    }

    fn start_rtp(&mut self, id: StreamId, first: &Candidate, second: &Candidate, context: &mut Context) {
        let start = self.starts.as_mut().and_then(|starts| starts.take(id));
        if let StreamId::Rtp(ssrc) = id
            && self.make_room(context)
        {
            self.rtp.push(RtpStream::new(id, start, [first, second], &self.announced, context));
            self.announced.on_adopted(first.fingerprint);
            context.rtp_streams.push(ssrc);
        }
    }

    /// Waits for the start of a flow's first stream, or of one that follows a pause while a sender is known.
    fn open_after_pause(&mut self, media: Datagram<'_>, is_first: bool, context: &Context) {
        let id = claimed_stream(Rtp::parse(media.bytes));
        if (is_first || self.session.hears_sender()) && self.rtp_stream(id).is_none() {
            self.open(id, None, context);
        }
    }

    fn open(&mut self, stream: StreamId, candidate: Option<Candidate>, context: &Context) {
        let until = context.now + LONGEST_OPENING.min(context.latency / 2);
        self.opening.get_or_insert(Opening { stream, candidate, until, held: Vec::new() });
    }

    /// Takes in where streams start, ahead of the rest of a packet.
    fn read_starts(&mut self, packet: &Packet<'_>, context: &mut Context) {
        let mut has_starts = false;
        let mut would_have_starts = false;
        let mut is_settled = false;
        for chunk in packet.chunks() {
            match chunk {
                Chunk::Start(start) => {
                    has_starts = true;
                    is_settled |= self.opening.as_ref().is_some_and(|opening| opening.is_settled_by(&start));
                    self.on_start(start, context);
                }
                Chunk::Params(_) | Chunk::Announce { .. } => would_have_starts = true,
                _ => {}
            }
        }
        // The stream is an old one, or its sender is of a release that tells of no starts.
        if is_settled || would_have_starts && !has_starts {
            self.end_opening(context);
        }
    }

    fn on_start(&mut self, start: Start, context: &mut Context) {
        if start.stream == StreamId::Announced {
            if self.opening.as_ref().is_some_and(|opening| opening.stream == StreamId::Announced) {
                self.announced.begin_at(start.first, context);
            }
        } else if let Some(stream) = self.rtp_stream(start.stream) {
            stream.on_late_start(start, context);
        } else if let Some(starts) = &mut self.starts {
            starts.add(start);
        }
    }

    /// Decodes the packets that were held, each as of its own arrival.
    fn end_opening(&mut self, context: &mut Context) {
        let Some(Opening { stream, candidate, held, .. }) = self.opening.take() else { return };
        let now = context.now;
        context.arriving = None;
        let second = held.first().and_then(|second| {
            Some(Candidate::new(&Rtp::parse(second.datagram().bytes)?, second.fingerprint))
        });
        if let Some((first, second)) = candidate.zip(second) {
            self.start_rtp(stream, &first, &second, context);
        } else if self.starts.as_ref().is_some_and(|starts| starts.has(stream)) {
            // The first packet must stay behind any that are missing, until a second has proved its stream.
            self.announced.hold_unannounced(context);
        }
        for arrival in held {
            context.now = arrival.at;
            self.decode(arrival.datagram(), arrival.fingerprint, context);
            context.pool.recycle(arrival.symbol);
            // Streams keep their order among themselves.
            self.release_streams(context);
        }
        context.now = now;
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
        if self.starts.is_some() {
            self.read_starts(&packet, context);
        }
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
            // It would make history of the packets that are held. It is repeated, and can be asked for.
            Chunk::Announce { .. } if self.opening.as_ref().is_some_and(|it| it.candidate.is_none()) => {}
            Chunk::Announce { first, fingerprints } => {
                self.announced.on_announcement(first, fingerprints, context)
            }
            Chunk::Repair(stream, repair) => self.on_repair(stream, &repair, context),
            Chunk::Probe { stream, end, wants_answer } => {
                if let Some(buffer) = self.buffer(stream)
                    && buffer.extend_to(buffer.widen(end), Duration::ZERO, context)
                {
                    buffer.nacks.on_probe(wants_answer);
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
            _ => {}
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
        context.nack =
            if self.rtcp.is_some() { self.session.rtcp_nack_config() } else { self.session.nack_config() };
    }

    fn release(&mut self, context: &mut Context) {
        while self.opening.as_ref().is_some_and(|opening| opening.until <= context.now || opening.is_full()) {
            self.end_opening(context);
        }
        self.release_streams(context);
    }

    fn release_streams(&mut self, context: &mut Context) {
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

fn buffers<'a>(
    rtp: &'a mut [RtpStream],
    announced: &'a mut AnnouncedStream,
) -> impl Iterator<Item = &'a mut ReorderBuffer> {
    rtp.iter_mut().map(|stream| &mut stream.buffer).chain(announced.buffer_mut())
}

/// The stream that a datagram belongs to, if its header is to be believed.
fn claimed_stream(rtp: Option<Rtp<'_>>) -> StreamId {
    rtp.map_or(StreamId::Announced, |rtp| StreamId::Rtp(rtp.ssrc()))
}
