//! The packets of one video stream that wait, and what is left of them once their frames' fates are settled.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::{Classifier, Layout, Remainder, TsEdit, TsEditor, TsLayout};

use super::frames::{Fate, Frames, References};
use super::key_frames::KeyFrames;
use super::rules::{self, Decision, Outlook, Urgency};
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

/// The frames that a packet has parts of.
#[derive(Clone, Copy, Debug)]
struct Span {
    layout: Layout,
    last: u64,
}

impl Span {
    /// In MPEG-TS, a datagram may begin with the end of the frame before those that start in it.
    fn first(&self) -> u64 {
        self.last - self.layout.ts.map_or(0, |_| self.layout.new_frames as u64)
    }
}

#[derive(Debug)]
struct Held {
    packet: QueuedPacket,
    /// Nothing for a packet that is not understood. It only keeps its place.
    span: Option<Span>,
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
    pub frames: Frames,
    pub last_packet: Time,
    held: VecDeque<Held>,
    held_bytes: usize,
    /// What leaves next, whatever the link does.
    ready: VecDeque<QueuedPacket>,
    unreported: Option<Unreported>,
    wake_at: Option<Time>,
    aligner: Aligner,
    editor: TsEditor,
    scratch: Vec<u8>,
    spare: SpareBuffers,
}

impl VideoQueue {
    pub fn new(now: Time, stream: StreamId, key_frames: KeyFrames) -> Self {
        Self {
            stream,
            priority: Priority::default(),
            frames: Frames::new(now, key_frames),
            last_packet: now,
            held: VecDeque::new(),
            held_bytes: 0,
            ready: VecDeque::new(),
            unreported: None,
            wake_at: None,
            aligner: Aligner::default(),
            editor: TsEditor::default(),
            scratch: Vec::new(),
            spare: SpareBuffers::default(),
        }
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
        let layout = classifier.layout(packet.rtp.as_ref());
        let span = layout.and_then(|layout| self.track(packet, layout, classifier));
        if self.is_empty() && span.is_none_or(|span| self.forwards(span, link)) {
            return false;
        }

        let bytes = packet.datagram.bytes;
        let mut queued = self.spare.copy(packet);
        if let Some(layout) = span.and_then(|span| span.layout.ts).filter(|_| packet.rtp.is_none()) {
            self.aligner.align(bytes, layout, &mut self.scratch);
            queued.rewrite(&self.scratch);
        }
        let header_len = packet.rtp.map_or(0, |rtp| bytes.len() - rtp.payload().len());
        self.held.push_back(Held { packet: queued, span, original_len: bytes.len(), header_len });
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

    /// Brings the frames up to date with a packet, and finds those that it has parts of.
    fn track(&mut self, packet: &MediaPacket<'_>, layout: Layout, classifier: &Classifier) -> Option<Span> {
        for _ in 0..layout.new_frames {
            self.frames.start(packet.at);
        }
        let newest = self.frames.newest();
        let span = Span { layout, last: newest.checked_sub(layout.age as u64)? };
        for number in span.first()..=span.last {
            let bytes = if number == span.last { packet.datagram.bytes.len() } else { 0 };
            self.frames.describe(number, classifier.dependency((newest - number) as usize), bytes);
        }
        self.frames.give_up_waiting(packet.at);
        Some(span)
    }

    /// Whether a packet with nothing ahead of it can go on as it is. If so, its frames count as sent.
    fn forwards(&mut self, span: Span, link: &Outlook) -> bool {
        let is_committed = span.layout.ts.is_some_and(|layout| self.aligner.must_forward(layout));
        if !is_committed && span.layout.ts.is_some_and(|layout| !self.is_intact(layout)) {
            return false;
        }
        while !self.frames.is_settled(span.last) {
            let decision = rules::decide(&self.frames, link, Urgency::Normal);
            if !is_committed && decision != Some(Decision::Settle(Fate::Sent)) {
                return false;
            }
            self.frames.settle(Fate::Sent);
        }
        if let Some(layout) = span.layout.ts {
            self.aligner.on_forwarded(layout);
        }
        self.frames.forget_before(span.last);
        !self.frames.is_shed(span.last)
    }

    /// Whether a datagram of MPEG-TS needs no editing if its own frames are sent. An unfinished packet at its end could
    /// start any frame, so it may leave only while any frame could be decoded.
    fn is_intact(&self, layout: TsLayout) -> bool {
        self.editor.is_transparent()
            && !self.aligner.is_holding()
            && (layout.tail == 0 || self.frames.references() == References::Whole)
    }

    /// The oldest packet, once all its frames have a fate.
    fn pop_settled(&mut self, link: &Outlook, urgency: Urgency, stats: &mut SenderStats) -> Option<Held> {
        self.wake_at = None;
        if let Some(span) = self.held.front()?.span {
            while !self.frames.is_settled(span.last) {
                match rules::decide(&self.frames, link, urgency)? {
                    Decision::WaitUntil(time) => {
                        self.wake_at = Some(time);
                        return None;
                    }
                    Decision::Settle(fate) => {
                        if fate == Fate::Shed {
                            stats.shed_frames += 1;
                        }
                        self.frames.settle(fate);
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
        let Some(span) = held.span else { return self.ready.push_back(held.packet) };
        let remainder = match span.layout.ts {
            Some(layout) => self.edit_ts(&held, span, layout),
            None if self.frames.is_shed(span.last) => {
                span.layout.codec.strip_picture(held.packet.bytes(), &mut self.scratch)
            }
            None => Remainder::All,
        };
        self.frames.forget_before(span.last);

        match remainder {
            Remainder::All => self.ready.push_back(held.packet),
            Remainder::Rewritten if self.stream == StreamId::Announced => {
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
                self.note_shed(held.packet, span, now);
            }
        }
    }

    fn edit_ts(&mut self, held: &Held, span: Span, layout: TsLayout) -> Remainder {
        let bytes = held.packet.bytes();
        let (header, packets) = bytes.split_at(held.header_len);
        // In RTP a further datagram would need a sequence number.
        let may_grow = self.stream == StreamId::Announced;
        let edit = TsEdit { packets, video_pid: layout.video_pid, codec: span.layout.codec, may_grow };
        let mut number = span.first();
        let keeps_next = || {
            number += 1;
            !self.frames.is_shed(number)
        };
        self.scratch.clear();
        self.scratch.extend_from_slice(header);
        self.editor.edit(edit, keeps_next, &mut self.scratch);
        if self.scratch.len() == header.len() {
            Remainder::Nothing
        } else if self.scratch == bytes && bytes.len() <= held.original_len {
            Remainder::All
        } else {
            Remainder::Rewritten
        }
    }

    fn note_shed(&mut self, mut packet: QueuedPacket, span: Span, now: Time) {
        // A datagram that is not RTP is never given a number, and a late packet's was passed long ago.
        if self.stream == StreamId::Announced || span.layout.age > 0 {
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
