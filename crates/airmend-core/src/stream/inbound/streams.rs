//! Sorts a channel's media packets into streams, and gives each what the sender says of it.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Rtp;

use super::announced::AnnouncedStream;
use super::context::Context;
use super::departure::Departures;
use super::opening::{KnownStarts, Opening};
use super::reorder::ReorderBuffer;
use super::rtp::RtpStream;
use super::slot::Arrival;
use crate::fec::{self, Fingerprint, RepairSymbol};
use crate::io::Datagram;
use crate::stream::probation::{Candidate, Probation, Standing};
use crate::time::{Time, earliest, ms};
use crate::wire::{Chunk, MAX_RTP_STREAMS, Packet, Start, StreamId};

/// The longest wait for word of a stream's start. It covers a lost hello, or a round trip on a link with much jitter.
const LONGEST_OPENING: Duration = ms(100);

/// After a pause this long, what comes may be a new stream.
const PAUSE: Duration = ms(1000);

#[derive(Debug)]
pub(crate) struct Streams {
    channel: u8,
    announced: AnnouncedStream,
    rtp: Vec<RtpStream>,
    probation: Probation,
    departures: Departures,
    /// Nothing if a stream's first packets pass at once.
    starts: Option<KnownStarts>,
    opening: Option<Opening>,
    /// Whether the first packets may be those of a sender that another receiver knows.
    may_have_moved: bool,
    last_media: Option<Time>,
}

impl Streams {
    pub fn new(channel: u8, waits_for_start: bool) -> Self {
        Self {
            channel,
            announced: AnnouncedStream::new(channel),
            rtp: Vec::new(),
            probation: Probation::default(),
            departures: Departures::default(),
            starts: waits_for_start.then(KnownStarts::default),
            opening: None,
            may_have_moved: false,
            last_media: None,
        }
    }

    pub fn on_media(&mut self, media: Datagram<'_>, context: &mut Context) {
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

    pub fn has_rtp(&self) -> bool {
        !self.rtp.is_empty()
    }

    /// Whether it holds a packet or lacks one.
    pub fn is_waiting(&self) -> bool {
        self.opening.is_some() || self.announced.is_waiting() || self.rtp.iter().any(RtpStream::is_waiting)
    }

    /// Whether any of these packets has come lately.
    pub fn has_carried(&self, sample: &[Fingerprint]) -> bool {
        let held = self.opening.iter().flat_map(|opening| &opening.held).map(|arrival| arrival.fingerprint);
        let slots = self.rtp.iter().flat_map(|stream| stream.buffer.slots.range(0..u64::MAX));
        let mut recent = held.chain(slots.filter_map(|(_, slot)| slot.fingerprint));
        recent.any(|fingerprint| sample.contains(&fingerprint))
            || sample.iter().any(|&fingerprint| self.announced.has_carried(fingerprint))
    }

    /// The flow may be that of a known sender, at a new address. So its first packets wait for as long as they may.
    pub fn expect_known_sender(&mut self) {
        self.may_have_moved = true;
    }

    /// The packets that wait to hear where their stream starts. Their buffers are not given back.
    pub fn take_opening(&mut self) -> Vec<Arrival> {
        self.opening.take().map_or(Vec::new(), |opening| opening.held)
    }

    /// Whether a media packet would fill a gap that is still open.
    pub fn lacks(&self, media: &[u8]) -> bool {
        let fills_gap = |rtp: Rtp<'_>| {
            let stream = self.rtp.iter().find(|stream| stream.buffer.id.ssrc == Some(rtp.ssrc()))?;
            Some(stream.buffer.slots.get(stream.buffer.widen(rtp.sequence().into()))?.is_open())
        };
        Rtp::parse(media).and_then(fills_gap).unwrap_or_else(|| self.announced.lacks(fec::fingerprint(media)))
    }

    /// A new sender numbers its datagrams afresh, and has a clock of its own.
    pub fn on_new_sender(&mut self, context: &mut Context) {
        self.announced.on_new_sender(context);
        self.departures = Departures::default();
    }

    pub fn on_agent_packet(&mut self, packet: &Packet<'_>, context: &mut Context) {
        self.departures.on_agent_packet(context.now, packet.header.stamp);
        if self.starts.is_some() {
            self.read_starts(packet, context);
        }
        for chunk in chunks_for(self.channel, packet) {
            self.on_chunk(chunk, context);
        }
        self.release(context);
    }

    /// Delivers or gives up all that is due.
    pub fn on_timeout(&mut self, context: &mut Context) {
        self.release(context);
        self.announced.request_overdue_announcements(context);
    }

    pub fn buffers(&mut self) -> impl Iterator<Item = &mut ReorderBuffer> {
        self.rtp.iter_mut().map(|stream| &mut stream.buffer).chain(self.announced.buffer_mut())
    }

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        let streams = self.rtp.iter().map(|stream| stream.deadline(context));
        let opening = self.opening.as_ref().map(|opening| opening.until);
        earliest(streams.chain([self.announced.deadline(context), opening]))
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

    fn decode(&mut self, media: Datagram<'_>, fingerprint: Fingerprint, context: &mut Context) {
        let rtp = Rtp::parse(media.bytes);
        if let Some(rtp) = rtp.filter(|_| self.opening.is_none())
            && !self.admit_rtp(&rtp, fingerprint, context)
        {
            return;
        }
        if let Some(opening) = &mut self.opening {
            opening.hold(
                Arrival::new(media, fingerprint, Arrival::UNORDERED, context),
                claimed_stream(self.channel, rtp),
            );
        } else if let Some(rtp) = rtp
            && let Some(stream) = self.rtp_stream(StreamId::rtp(self.channel, rtp.ssrc()))
        {
            stream.on_media(&rtp, media, fingerprint, context);
        } else {
            self.announced.on_media(media, fingerprint, context);
        }
    }

    /// Starts a packet's stream if the packet proves it. Returns false for a copy of the stream's first.
    fn admit_rtp(&mut self, rtp: &Rtp<'_>, fingerprint: Fingerprint, context: &mut Context) -> bool {
        let id = StreamId::rtp(self.channel, rtp.ssrc());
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
        if !id.is_announced() && self.make_room(context) {
            self.rtp.push(RtpStream::new(id, start, [first, second], &self.announced, context));
            self.announced.on_adopted(first.fingerprint);
            context.rtp_streams.push(id);
        }
    }

    /// Waits for the start of a flow's first stream, or of one that follows a pause while a sender is known.
    fn open_after_pause(&mut self, media: Datagram<'_>, is_first: bool, context: &Context) {
        let id = claimed_stream(self.channel, Rtp::parse(media.bytes));
        if (is_first || context.hears_agent) && self.rtp_stream(id).is_none() {
            self.open(id, None, context);
        }
    }

    fn open(&mut self, stream: StreamId, candidate: Option<Candidate>, context: &Context) {
        let wait = if core::mem::take(&mut self.may_have_moved) {
            context.latency
        } else {
            LONGEST_OPENING.min(context.latency * 7 / 8)
        };
        let until = context.now + wait;
        self.opening.get_or_insert(Opening { stream, candidate, until, held: Vec::new() });
    }

    /// Takes in where streams start, ahead of the rest of a packet.
    fn read_starts(&mut self, packet: &Packet<'_>, context: &mut Context) {
        let mut has_starts = false;
        let mut would_have_starts = false;
        let mut is_settled = false;
        for chunk in chunks_for(self.channel, packet) {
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
        // A sender tells of starts only while its streams are young.
        if is_settled || would_have_starts && !has_starts {
            self.end_opening(context);
        }
    }

    fn on_start(&mut self, start: Start, context: &mut Context) {
        if start.stream.is_announced() {
            if self.opening.as_ref().is_some_and(|opening| opening.stream.is_announced()) {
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
        let overtaken = self.opening.as_ref().and_then(Opening::overtaken);
        let Some(Opening { stream, candidate, mut held, .. }) = self.opening.take() else { return };
        if let Some(place) = overtaken {
            held[place].at = held[0].at;
            held[..=place].rotate_right(1);
        }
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
            context.rtp_streams.retain(|&id| id != self.rtp[idle].buffer.id);
            self.rtp.swap_remove(idle).close(context);
        }
        self.rtp.len() < MAX_RTP_STREAMS
    }

    fn on_chunk(&mut self, chunk: Chunk<'_>, context: &mut Context) {
        match chunk {
            // Held packets have yet to reach the announced stream, which would take these numbers as missed. The
            // announcement is repeated, and can be asked for.
            Chunk::Announce { .. } if self.opening.as_ref().is_some_and(|it| it.candidate.is_none()) => {}
            Chunk::Announce { first, fingerprints, .. } => {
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
            Chunk::KeyFrame { stream, first, count, slack } => {
                if let Some(buffer) = self.buffer(stream) {
                    buffer.on_key_frame(buffer.widen_range(first, count), context.now + slack);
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
        if stream.is_announced() {
            self.announced.on_repair(repair, context);
        } else if let Some(stream) = self.rtp_stream(stream) {
            stream.on_repair(repair, context);
        }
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
        if id.is_announced() {
            self.announced.buffer_mut()
        } else {
            self.rtp_stream(id).map(|stream| &mut stream.buffer)
        }
    }
}

/// The stream that a datagram belongs to, if its header is to be believed.
fn claimed_stream(channel: u8, rtp: Option<Rtp<'_>>) -> StreamId {
    StreamId { channel, ssrc: rtp.map(|rtp| rtp.ssrc()) }
}

/// A packet's chunks, but for those about other channels.
fn chunks_for<'a>(channel: u8, packet: &Packet<'a>) -> impl Iterator<Item = Chunk<'a>> + use<'a> {
    packet.chunks().filter(move |chunk| chunk.stream().is_none_or(|stream| stream.channel == channel))
}
