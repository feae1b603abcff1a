//! Sorts a flow's media packets into streams: in each channel one for each SSRC, and an announced one for all else.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::{Content, Hints, Rtp};
use arrayvec::ArrayVec;

use super::history::{MediaPacket, SendHistory};
use super::stream::{FlowState, Stream};
use super::transmitter::Transmitter;
use crate::config::Priorities;
use crate::fec::{self, BufferPool, Fingerprint, SharedMedia};
use crate::io::Datagram;
use crate::link::model::PathEstimate;
use crate::policy::{self, Precedence, Rank};
use crate::ring::widen16;
use crate::stream::probation::{Probation, Standing};
use crate::time::{Time, earliest, ms};
use crate::wire::{MAX_RTP_STREAMS, SAMPLE_SIZE, Start, StreamId, StreamSet};

/// The most streams whose starts are told at once, so that those fit the smallest MTU beside the parameters.
const MAX_STARTS: usize = 16;
const RANKING_INTERVAL: Duration = ms(100);

/// A stream that has been silent for this long no longer holds others back.
const LIVE_SPAN: Duration = ms(2000);

#[derive(Debug)]
pub(crate) struct Streams {
    /// There is always a first, the announced stream of the first channel.
    all: Vec<Stream>,
    /// By channel.
    probation: Vec<Probation>,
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
            all: alloc::vec![Stream::announced(0, hints)],
            probation: Vec::new(),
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
        shared: Option<&'a SharedMedia>,
        path: &PathEstimate,
    ) -> MediaPacket<'a> {
        let (channel, fingerprint) = shared.map_or_else(
            || (0, fec::fingerprint(datagram.bytes)),
            |shared| (shared.channel, shared.fingerprint),
        );
        let rtp = Rtp::parse(datagram.bytes);
        let proven = rtp.and_then(|rtp| self.rtp_stream(now, channel, &rtp, fingerprint, path));
        let (index, rtp) = proven.map_or_else(|| (self.announced(channel), None), |index| (index, rtp));
        let label = self.all[index].frames.on_packet(now, datagram.bytes, rtp.as_ref());
        if rtp.is_some_and(|rtp| self.repeats_another_stream(channel, &rtp)) {
            self.all[index].frames.classifier.note_repeat();
        }
        MediaPacket {
            at: now,
            datagram,
            shared,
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
            None => {
                let announced = self.announced(packet.stream.channel);
                self.all[announced].record(&MediaPacket { rtp: None, ..*packet }, path, &mut self.pool);
            }
        }
    }

    /// Takes note of a packet that was shed.
    pub fn skip(&mut self, packet: &MediaPacket<'_>) {
        if let Some(index) = self.index_of(packet.stream) {
            self.all[index].skip(packet);
        }
    }

    pub fn of(&self, packet: &MediaPacket<'_>) -> &Stream {
        self.get(packet.stream).unwrap_or(&self.all[0])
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
            let is_protected = if stream.id().is_announced() { announces } else { flow.path.protecting };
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
        let video_channel = self.videos().next().map(|video| video.channel);
        for stream in &mut self.all {
            let content = stream.frames.classifier.content();
            stream.frames.is_beside_video =
                video_channel.is_some_and(|channel| channel != stream.id().channel);
            let priority = priorities.of(stream.id(), content);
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
        let carrying = |content| {
            let streams = self.all.iter().filter(|stream| stream.frames.classifier.content() == content);
            streams.min_by_key(|stream| stream.id().is_announced())
        };
        carrying(Content::Video).or_else(|| carrying(Content::Unknown)).unwrap_or(&self.all[0])
    }

    /// The streams that are known to be video.
    pub fn videos(&self) -> impl Iterator<Item = StreamId> {
        self.all.iter().filter(|stream| stream.frames.classifier.content() == Content::Video).map(Stream::id)
    }

    /// The streams for which receivers are to wait beyond the budget.
    pub fn video_streams(&self, path: &PathEstimate) -> StreamSet {
        self.all.iter().filter(|stream| stream.wait(path) > path.latency).map(Stream::id).collect()
    }

    /// The streams whose first packet can still be repaired.
    pub fn starts(&self, now: Time, latency: Duration) -> ArrayVec<Start, MAX_STARTS> {
        self.all.iter().filter_map(|stream| stream.start(now, latency)).take(MAX_STARTS).collect()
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
            let history = self.get(StreamId::rtp(0, rtp.ssrc()))?.history();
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
    fn repeats_another_stream(&self, channel: u8, rtp: &Rtp<'_>) -> bool {
        let is_other = |id: StreamId| id.channel == channel && id.ssrc.is_some_and(|ssrc| ssrc != rtp.ssrc());
        self.all.iter().any(|other| is_other(other.id()) && other.frames.classifier.is_repeated_by(rtp))
    }

    /// The index of a channel's announced stream, which it has from its first packet on.
    fn announced(&mut self, channel: u8) -> usize {
        self.index_of(StreamId::announced(channel)).unwrap_or_else(|| {
            self.has_begun = true;
            self.all.push(Stream::announced(channel, &self.hints));
            self.all.len() - 1
        })
    }

    /// The index of this packet's stream, if its SSRC has passed probation.
    fn rtp_stream(
        &mut self,
        now: Time,
        channel: u8,
        rtp: &Rtp<'_>,
        fingerprint: Fingerprint,
        path: &PathEstimate,
    ) -> Option<usize> {
        let id = StreamId::rtp(channel, rtp.ssrc());
        if let Some(index) = self.index_of(id) {
            return Some(index);
        }
        self.probation.resize_with(self.probation.len().max(usize::from(channel) + 1), Probation::default);
        let Standing::Proven(first) = self.probation[usize::from(channel)].judge(rtp, fingerprint) else {
            return None;
        };
        let is_sibling = |stream: &Stream| stream.id().channel == channel && !stream.id().is_announced();
        if self.all.iter().filter(|stream| is_sibling(stream)).count() >= MAX_RTP_STREAMS {
            let idle =
                self.all.iter().position(|stream| is_sibling(stream) && stream.is_idle(now, path.latency))?;
            self.all.remove(idle).close(&mut self.pool);
        }
        let announced = self.announced(channel);
        let stream = Stream::rtp(id, &first, &self.all[announced], &self.hints, path, &mut self.pool);
        self.all.push(stream);
        self.has_begun = true;
        self.next_ranking = now;
        Some(self.all.len() - 1)
    }
}
