//! Sorts a flow's media packets into streams: one for each SSRC, and the announced stream for everything else.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::{Content, Hints, Rtp};
use arrayvec::ArrayVec;

use super::history::{MediaPacket, SendHistory};
use super::stream::{FlowState, Stream};
use super::transmitter::Transmitter;
use crate::config::Priorities;
use crate::fec::{self, BufferPool, Fingerprint};
use crate::io::Datagram;
use crate::link::model::PathEstimate;
use crate::policy::{self, Precedence, Rank};
use crate::ring::widen16;
use crate::stream::probation::{Probation, Standing};
use crate::time::{Time, earliest, ms};
use crate::wire::{MAX_RTP_STREAMS, SAMPLE_SIZE, Start, StreamId, StreamSet};

/// The index of the announced stream. The RTP streams follow it.
const ANNOUNCED: usize = 0;

const RANKING_INTERVAL: Duration = ms(100);

/// A stream that has been silent for this long no longer holds others back.
const LIVE_SPAN: Duration = ms(2000);

#[derive(Debug)]
pub(crate) struct Streams {
    all: Vec<Stream>,
    probation: Probation,
    pool: BufferPool,
    hints: Hints,
    has_begun: bool,
    /// The place of each stream that has sent lately.
    live: Vec<Precedence>,
    next_ranking: Time,
}

impl Streams {
    pub fn new(hints: &Hints) -> Self {
        Self {
            all: alloc::vec![Stream::announced(hints)],
            probation: Probation::default(),
            pool: BufferPool::default(),
            hints: hints.clone(),
            has_begun: true,
            live: Vec::new(),
            next_ranking: Time::ZERO,
        }
    }

    /// Finds a media packet's stream, and its place in that stream's frames.
    pub fn classify<'a>(
        &mut self,
        now: Time,
        datagram: Datagram<'a>,
        path: &PathEstimate,
    ) -> MediaPacket<'a> {
        let fingerprint = fec::fingerprint(datagram.bytes);
        let rtp = Rtp::parse(datagram.bytes);
        let index = rtp.and_then(|rtp| self.rtp_stream(now, &rtp, fingerprint, path)).unwrap_or(ANNOUNCED);
        let rtp = rtp.filter(|_| index != ANNOUNCED);
        let label = self.all[index].frames.on_packet(now, datagram.bytes, rtp.as_ref());
        if rtp.is_some_and(|rtp| self.repeats_another_stream(&rtp)) {
            self.all[index].frames.classifier.note_repeat();
        }
        MediaPacket {
            at: now,
            datagram,
            stream: self.all[index].id(),
            fingerprint,
            rtp,
            label,
            closes_block: None,
        }
    }

    /// Numbers and caches a packet that has left.
    pub fn record(&mut self, packet: &MediaPacket<'_>, path: &PathEstimate) {
        match self.index_of(packet.stream) {
            Some(index) => self.all[index].record(packet, path, &mut self.pool),
            // Its stream was closed while the packet was held.
            None => self.all[ANNOUNCED].record(&MediaPacket { rtp: None, ..*packet }, path, &mut self.pool),
        }
    }

    /// Takes note of a packet that was shed.
    pub fn skip(&mut self, packet: &MediaPacket<'_>) {
        if let Some(index) = self.index_of(packet.stream) {
            self.all[index].skip(packet);
        }
    }

    pub fn of(&self, packet: &MediaPacket<'_>) -> &Stream {
        self.get(packet.stream).unwrap_or(&self.all[ANNOUNCED])
    }

    pub fn get(&self, id: StreamId) -> Option<&Stream> {
        self.all.iter().find(|stream| stream.id() == id)
    }

    pub fn get_mut(&mut self, id: StreamId) -> Option<&mut Stream> {
        self.all.iter_mut().find(|stream| stream.id() == id)
    }

    pub fn poll(&mut self, flow: &FlowState<'_>, transmitter: &mut Transmitter) {
        // Without announcements a receiver cannot even hold the first key frame, so a group's do not wait for a report.
        let announces = (flow.path.protecting || flow.path.is_starting)
            && !policy::stops_announcing(flow.config.policy, flow.path);
        for stream in &mut self.all {
            let is_protected =
                if stream.id() == StreamId::Announced { announces } else { flow.path.protecting };
            if is_protected {
                stream.poll(flow, transmitter);
            } else {
                stream.stop_protecting();
            }
        }
    }

    /// Puts the streams in their order, if that has not been done lately. What one carries shows only after a while.
    pub fn rank(&mut self, now: Time, priorities: &Priorities) {
        if now < self.next_ranking {
            return;
        }
        self.next_ranking = now + RANKING_INTERVAL;
        self.live.clear();
        for stream in &mut self.all {
            let content = stream.frames.classifier.content();
            let priority = priorities.of(stream.id().ssrc(), content);
            stream.precedence = Precedence { priority, is_sound: content == Content::Audio, cap_floor: 0.0 };
            if !stream.is_idle(now, LIVE_SPAN / 2) {
                self.live.push(stream.precedence);
            }
        }
        for stream in &mut self.all {
            stream.precedence = stream.precedence.among(&self.live);
        }
    }

    /// The least headroom at which any stream's reference frames are repaired.
    pub fn least_headroom(&self) -> Option<f64> {
        self.live.iter().map(|stream| stream.least_headroom(Rank::BaseLayer)).reduce(f64::min)
    }

    pub fn deadline(&self, latency: Duration) -> Option<Time> {
        earliest(self.all.iter().map(|stream| stream.deadline(latency)))
    }

    /// The stream that is known to be video or, failing that, the first that may be.
    pub fn video(&self) -> &Stream {
        let (announced, rtp) = self.all.split_at(ANNOUNCED + 1);
        let carrying = |content| {
            rtp.iter().chain(announced).find(|stream| stream.frames.classifier.content() == content)
        };
        carrying(Content::Video).or_else(|| carrying(Content::Unknown)).unwrap_or(&self.all[ANNOUNCED])
    }

    /// The streams for which receivers are to wait beyond the budget.
    pub fn video_streams(&self, path: &PathEstimate) -> StreamSet {
        self.all.iter().filter(|stream| stream.wait(path) > path.latency).map(Stream::id).collect()
    }

    /// The streams whose first packet can still be repaired.
    pub fn starts(&self, now: Time, latency: Duration) -> ArrayVec<Start, { MAX_RTP_STREAMS + 1 }> {
        self.all.iter().filter_map(|stream| stream.start(now, latency)).collect()
    }

    /// Whether a stream has begun since the last call.
    pub fn take_has_begun(&mut self) -> bool {
        core::mem::take(&mut self.has_begun)
    }

    /// The newest packets of the stream that sent last.
    pub fn sample(&self) -> ArrayVec<Fingerprint, SAMPLE_SIZE> {
        let histories = self.all.iter().map(Stream::history);
        let latest = histories.max_by_key(|history| history.newest().map(|newest| newest.at));
        latest.into_iter().flat_map(SendHistory::fingerprints).take(SAMPLE_SIZE).collect()
    }

    pub fn has_sent_any(&self, sample: &[Fingerprint]) -> bool {
        self.all.iter().flat_map(|stream| stream.history().fingerprints()).any(|sent| sample.contains(&sent))
    }

    /// Whether a datagram is an RTP packet that is in the cache already.
    pub fn has_cached(&self, bytes: &[u8]) -> bool {
        let cached = Rtp::parse(bytes).and_then(|rtp| {
            let history = self.get(StreamId::Rtp(rtp.ssrc()))?.history();
            history.cache.get(widen16(rtp.sequence(), history.sent.end()))
        });
        cached.is_some_and(|cached| fec::symbol::unwrap(cached) == bytes)
    }

    pub fn buffered_bytes(&self) -> usize {
        self.pool.bytes()
    }

    fn index_of(&self, id: StreamId) -> Option<usize> {
        self.all.iter().position(|stream| stream.id() == id)
    }

    /// Whether a packet is the camera's own retransmission of one in another stream (RFC 4588).
    fn repeats_another_stream(&self, rtp: &Rtp<'_>) -> bool {
        let rtp_streams = self.all.len() - 1;
        rtp_streams > 1 && self.all.iter().any(|other| other.frames.classifier.is_repeated_by(rtp))
    }

    /// The index of this packet's stream, if its SSRC has passed probation.
    fn rtp_stream(
        &mut self,
        now: Time,
        rtp: &Rtp<'_>,
        fingerprint: Fingerprint,
        path: &PathEstimate,
    ) -> Option<usize> {
        let id = StreamId::Rtp(rtp.ssrc());
        if let Some(index) = self.index_of(id) {
            return Some(index);
        }
        let Standing::Proven(first) = self.probation.judge(rtp, fingerprint) else { return None };
        if self.all.len() > MAX_RTP_STREAMS {
            let idle =
                (ANNOUNCED + 1..self.all.len()).find(|&index| self.all[index].is_idle(now, path.latency))?;
            self.all.swap_remove(idle).close(&mut self.pool);
        }
        let stream = Stream::rtp(id, &first, &self.all[ANNOUNCED], &self.hints, path, &mut self.pool);
        self.all.push(stream);
        self.has_begun = true;
        self.next_ranking = now;
        Some(self.all.len() - 1)
    }
}
