//! One video of a stream: its frames, and the editing of them. MPEG-TS may have several.

use alloc::vec::Vec;

use airmend_media::{Classifier, Layout, TsEdit, TsEditor};

use super::frames::Frames;
use super::key_frames::KeyFrames;
use crate::stream::outbound::history::MediaPacket;
use crate::time::Time;

/// The frames of one video that a packet has parts of.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub layout: Layout,
    pub last: u64,
}

impl Span {
    /// In MPEG-TS, a datagram may begin with the end of the frame before those that start in it.
    fn first(&self) -> u64 {
        self.last - self.layout.ts.map_or(0, |_| self.layout.new_frames as u64)
    }
}

#[derive(Debug)]
pub(super) struct Track {
    pub frames: Frames,
    pub editor: TsEditor,
    /// Nothing for the first video, which the stream's own classifier follows.
    classifier: Option<Classifier>,
}

impl Track {
    pub fn new(now: Time, key_frames: KeyFrames, classifier: Option<Classifier>) -> Self {
        Self { frames: Frames::new(now, key_frames), editor: TsEditor::default(), classifier }
    }

    /// Brings the frames up to date with a packet that `first` has just seen, and finds those that it has parts of.
    pub fn follow(&mut self, packet: &MediaPacket<'_>, first: &Classifier) -> Option<Span> {
        if let Some(own) = &mut self.classifier {
            match &packet.rtp {
                Some(rtp) => own.on_rtp(packet.at - Time::ZERO, rtp, drop),
                None => own.on_datagram(packet.at - Time::ZERO, packet.datagram.bytes, drop),
            };
        }
        let classifier = self.classifier.as_ref().unwrap_or(first);
        let layout = classifier.layout(packet.rtp.as_ref())?;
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

    /// Takes this video's shed frames out of whole transport packets. `spare` is a buffer to work in.
    pub fn edit(&mut self, span: Span, may_grow: bool, packets: &mut Vec<u8>, spare: &mut Vec<u8>) {
        let Some(layout) = span.layout.ts else { return };
        let edit = TsEdit { packets, video_pid: layout.video_pid, codec: span.layout.codec, may_grow };
        let mut number = span.first();
        let keeps_next = || {
            number += 1;
            !self.frames.is_shed(number)
        };
        spare.clear();
        self.editor.edit(edit, keeps_next, spare);
        core::mem::swap(packets, spare);
    }
}
