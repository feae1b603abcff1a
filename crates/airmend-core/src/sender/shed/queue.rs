//! The packets of one video stream that wait, and what is left of them once their frames' fates are settled.

use alloc::borrow::ToOwned;
use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::{Classifier, Layout, Remainder, TsLayout};

use super::frames::{Fate, Frames, References};
use super::key_frames::KeyFrames;
use super::rules::{self, Decision, Outlook, Urgency};
use super::track::{Span, Track};
use super::ts::{self, Aligner};
use crate::config::Priority;
use crate::sender::queued::{QueuedPacket, SpareBuffers};
use crate::stats::SenderStats;
use crate::stream::outbound::history::MediaPacket;
use crate::time::{Time, earliest, ms};
use crate::wire::StreamId;

/// The receiver hears of shed RTP packets before the next one that is sent, or else after this long or this many. A
/// notice for each would take a tenth of the airtime that shedding it saves.
const NOTICE_WAIT: Duration = ms(100);
const NOTICE_PACKETS: usize = 512;

/// For each track, the frames that a packet has parts of. Nothing where it is not understood.
type Spans = [Option<Span>];

#[derive(Debug)]
struct Held {
    packet: QueuedPacket,
    /// A packet without any only keeps its place.
    spans: Vec<Option<Span>>,
    /// The length of the camera's datagram, and of its RTP header.
    original_len: usize,
    header_len: usize,
}

/// A run of shed RTP packets that the receiver has not heard of.
#[derive(Debug)]
struct Unreported {
    newest: QueuedPacket,
    count: usize,
    due: Time,
}

#[derive(Debug)]
pub(super) struct VideoQueue {
    pub stream: StreamId,
    pub priority: Priority,

    pub last_packet: Time,
    /// There is always a first.
    tracks: Vec<Track>,
    can_ask_for_key_frames: bool,
    /// The spans of the latest packet.
    spans: Vec<Option<Span>>,
    held: VecDeque<Held>,
    held_bytes: usize,
    /// What leaves next, whatever the link does.
    ready: VecDeque<QueuedPacket>,
    unreported: Option<Unreported>,
    wake_at: Option<Time>,
    aligner: Aligner,
    scratch: Vec<u8>,
    editing: Vec<u8>,
    spare: SpareBuffers,
}

impl VideoQueue {
    pub fn new(now: Time, stream: StreamId, can_ask_for_key_frames: bool) -> Self {
        Self {
            stream,
            priority: Priority::default(),
            tracks: alloc::vec![Track::new(now, KeyFrames::new(can_ask_for_key_frames), None)],
            can_ask_for_key_frames,
            spans: Vec::new(),
            last_packet: now,
            held: VecDeque::new(),
            held_bytes: 0,
            ready: VecDeque::new(),
            unreported: None,
            wake_at: None,
            aligner: Aligner::default(),
            editing: Vec::new(),
            scratch: Vec::new(),
            spare: SpareBuffers::default(),
        }
    }

    /// The frames of each of its videos.
    pub fn videos(&self) -> impl Iterator<Item = &Frames> {
        self.tracks.iter().map(|track| &track.frames)
    }

    pub fn len(&self) -> usize {
        self.held.len()
    }

    pub fn bytes(&self) -> usize {
        self.held_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.ready.is_empty() && self.unreported.is_none()
    }

    /// Takes in a packet that `classifier` has just seen. Returns whether it keeps it. If not, it is to be sent now.
    pub fn push(&mut self, packet: &MediaPacket<'_>, classifier: &Classifier, link: &Outlook) -> bool {
        self.last_packet = packet.at;
        self.follow(packet, classifier);
        let layout = layout_of(&self.spans);
        if self.is_empty() && layout.is_none_or(|layout| self.forwards(layout.ts, link)) {
            return false;
        }

        let bytes = packet.datagram.bytes;
        let mut queued = self.spare.copy(packet);
        if let Some(layout) = layout.and_then(|layout| layout.ts).filter(|_| packet.rtp.is_none()) {
            self.aligner.align(bytes, layout, &mut self.scratch);
            queued.rewrite(&self.scratch);
        }
        let header_len = packet.rtp.map_or(0, |rtp| bytes.len() - rtp.payload().len());
        self.held.push_back(Held {
            packet: queued,
            spans: self.spans.clone(),
            original_len: bytes.len(),
            header_len,
        });
        self.held_bytes += bytes.len();
        self.wake_at = Some(packet.at);
        true
    }

    pub fn deadline(&self) -> Option<Time> {
        if !self.ready.is_empty() {
            return Some(Time::ZERO);
        }
        earliest([self.wake_at, self.unreported.as_ref().map(|run| run.due)])
    }

    /// When the packet that has waited longest came.
    pub fn oldest(&self) -> Option<Time> {
        self.ready.front().or(self.held.front().map(|held| &held.packet)).map(|packet| packet.arrived)
    }

    /// The next packet to send or, if it is marked as shed, the newest of a run that the receiver should hear of.
    pub fn pop(&mut self, link: &Outlook, urgency: Urgency, stats: &mut SenderStats) -> Option<QueuedPacket> {
        let is_notice_due = |run: &Unreported| run.due <= link.now || run.count >= NOTICE_PACKETS;
        while self.ready.is_empty()
            && !self.unreported.as_ref().is_some_and(is_notice_due)
            && let Some(held) = self.pop_settled(link, urgency, stats)
        {
            self.take_apart(held, link.now, stats);
        }
        match self
            .unreported
            .take_if(|run| is_notice_due(run) || !self.ready.is_empty() || urgency == Urgency::Now)
        {
            Some(run) => Some(run.newest),
            None => self.ready.pop_front(),
        }
    }

    pub fn recycle(&mut self, packet: QueuedPacket) {
        self.spare.recycle(packet);
    }

    /// Shows a packet to each track, and adds one for a video that the stream's tables have newly named.
    fn follow(&mut self, packet: &MediaPacket<'_>, classifier: &Classifier) {
        self.spans.clear();
        self.spans.extend(self.tracks.iter_mut().map(|track| track.follow(packet, classifier)));
        while let Some(further) = classifier.for_video(self.tracks.len()) {
            self.tracks.push(Track::new(
                packet.at,
                KeyFrames::new(self.can_ask_for_key_frames),
                Some(further),
            ));
        }
    }

    /// Whether the latest packet, with nothing ahead of it, can go on as it is. If so, its frames count as sent.
    fn forwards(&mut self, ts: Option<TsLayout>, link: &Outlook) -> bool {
        let is_committed = ts.is_some_and(|layout| self.aligner.must_forward(layout));
        if !is_committed && ts.is_some_and(|layout| !self.is_intact(layout)) {
            return false;
        }
        for (Track { frames, .. }, span) in spanned(&mut self.tracks, &self.spans) {
            while !frames.is_settled(span.last) {
                let decision = rules::decide(frames, link, Urgency::Normal);
                if !is_committed && decision != Some(Decision::Settle(Fate::Sent)) {
                    return false;
                }
                frames.settle(Fate::Sent);
            }
        }
        if let Some(layout) = ts {
            self.aligner.on_forwarded(layout);
        }
        spanned(&mut self.tracks, &self.spans).all(|(Track { frames, .. }, span)| {
            frames.forget_before(span.last);
            !frames.is_shed(span.last)
        })
    }

    /// Whether a datagram of MPEG-TS needs no editing if its own frames are sent. An unfinished packet at its end could
    /// start any frame, so it may leave only while any frame could be decoded.
    fn is_intact(&self, layout: TsLayout) -> bool {
        let is_intact = |track: &Track| {
            track.editor.is_transparent()
                && (layout.tail == 0 || track.frames.references() == References::Whole)
        };
        !self.aligner.is_holding() && self.tracks.iter().all(is_intact)
    }

    /// The oldest packet, once all its frames have a fate.
    fn pop_settled(&mut self, link: &Outlook, urgency: Urgency, stats: &mut SenderStats) -> Option<Held> {
        self.wake_at = None;
        for (Track { frames, .. }, span) in spanned(&mut self.tracks, &self.held.front()?.spans) {
            while !frames.is_settled(span.last) {
                match rules::decide(frames, link, urgency)? {
                    Decision::WaitUntil(time) => {
                        self.wake_at = Some(time);
                        return None;
                    }
                    Decision::Settle(fate) => {
                        if fate == Fate::Shed {
                            stats.shed_frames += 1;
                        }
                        frames.settle(fate);
                    }
                }
            }
        }
        let held = self.held.pop_front()?;
        self.held_bytes -= held.original_len;
        self.wake_at = self.held.front().map(|_| link.now);
        Some(held)
    }

    /// Makes ready all of a packet that belongs to no shed frame.
    fn take_apart(&mut self, mut held: Held, now: Time, stats: &mut SenderStats) {
        let Some(layout) = layout_of(&held.spans) else { return self.ready.push_back(held.packet) };
        let remainder = match layout.ts {
            Some(_) => self.edit_ts(&held),
            None if spanned(&mut self.tracks, &held.spans)
                .any(|(track, span)| track.frames.is_shed(span.last)) =>
            {
                layout.codec.strip_picture(held.packet.bytes(), &mut self.scratch)
            }
            None => Remainder::All,
        };
        for (track, span) in spanned(&mut self.tracks, &held.spans) {
            track.frames.forget_before(span.last);
        }
        match remainder {
            Remainder::All => self.ready.push_back(held.packet),
            Remainder::Rewritten if self.stream.is_announced() => {
                for datagram in ts::datagrams(&self.scratch, held.original_len) {
                    let mut packet = self.spare.copy(&held.packet.leaving_at(held.packet.arrived));
                    packet.rewrite(datagram);
                    self.ready.push_back(packet);
                }
                self.spare.recycle(held.packet);
            }
            Remainder::Rewritten => {
                held.packet.rewrite(&self.scratch);
                self.ready.push_back(held.packet);
            }
            Remainder::Nothing => {
                // A short datagram may have ended no transport packet.
                if !held.packet.bytes().is_empty() {
                    stats.shed += 1;
                }
                self.note_shed(held.packet, layout, now);
            }
        }
    }

    fn edit_ts(&mut self, held: &Held) -> Remainder {
        let bytes = held.packet.bytes();
        let (header, packets) = bytes.split_at(held.header_len);
        // In RTP a further datagram would need a sequence number.
        let may_grow = self.stream.is_announced();
        packets.clone_into(&mut self.scratch);
        for (track, span) in spanned(&mut self.tracks, &held.spans) {
            track.edit(span, may_grow, &mut self.scratch, &mut self.editing);
        }
        self.scratch.splice(..0, header.iter().copied());
        if self.scratch.len() == header.len() {
            Remainder::Nothing
        } else if self.scratch == bytes && bytes.len() <= held.original_len {
            Remainder::All
        } else {
            Remainder::Rewritten
        }
    }

    fn note_shed(&mut self, mut packet: QueuedPacket, layout: Layout, now: Time) {
        // A datagram that is not RTP is never given a number, and a late packet's was passed long ago.
        if self.stream.is_announced() || layout.age > 0 {
            return self.spare.recycle(packet);
        }
        packet.is_shed = true;
        match &mut self.unreported {
            Some(run) => {
                run.count += 1;
                self.spare.recycle(core::mem::replace(&mut run.newest, packet));
            }
            None => self.unreported = Some(Unreported { newest: packet, count: 1, due: now + NOTICE_WAIT }),
        }
    }
}

/// How a packet is laid out, which is the same for all its videos.
fn layout_of(spans: &Spans) -> Option<Layout> {
    spans.iter().flatten().map(|span| span.layout).next()
}

/// The tracks that a packet has parts of, each with its span.
fn spanned<'a>(tracks: &'a mut [Track], spans: &'a Spans) -> impl Iterator<Item = (&'a mut Track, Span)> {
    tracks.iter_mut().zip(spans).filter_map(|(track, span)| Some((track, (*span)?)))
}
