//! Gathers what is learnt about the frame that is going by.

use core::time::Duration;

use crate::codec::{HeaderInfo, Prediction};
use crate::dependency::{Dependency, GopState};
use crate::frame::{FrameSummary, Importance, Label, Picture};
use crate::structure::Structure;

/// A frame that cannot be read counts as a key frame from this many times the usual size.
const KEY_SIZE: f32 = 3.0;

/// The weight of a frame in the mean size, which so follows about the last five.
const SIZE_GAIN: f32 = 0.2;

/// The frames whose dependencies are remembered. A datagram of 1500 bytes starts at most eight.
pub(crate) const RECENT_FRAMES: usize = 16;

/// After frames have shared a packet, this many must come apart cleanly, which takes some seconds, to be trusted.
const INTERLEAVING_MEMORY: u32 = 256;

/// Takes each frame as it ends.
pub(crate) type OnFrame<'a> = &'a mut dyn FnMut(FrameSummary);

#[derive(Clone, Copy, Debug, Default)]
struct OpenFrame {
    at: Duration,
    picture: Option<Picture>,
    has_parameters: bool,
    starts_refresh: bool,
    prediction: Prediction,
    packets: u32,
    bytes: usize,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Framer {
    open: Option<OpenFrame>,
    /// The mean size of recent frames.
    usual_bytes: f32,
    pub structure: Structure,
    gop: GopState,
    /// Those of the frames that have ended, newest first.
    dependencies: [Option<Dependency>; RECENT_FRAMES],
    /// How many more frames must start before the stream counts as separable again.
    interleaved_for: u32,
    /// The frames that have started in the latest datagram.
    pub new_frames: usize,
}

impl Framer {
    pub fn start(&mut self, now: Duration, on_frame: OnFrame<'_>) {
        self.end(on_frame);
        self.new_frames += 1;
        self.interleaved_for = self.interleaved_for.saturating_sub(1);
        self.open = Some(OpenFrame { at: now, ..OpenFrame::default() });
    }

    /// Moves the open frame's last bytes to a new frame, which shares its packet.
    pub fn split_off(&mut self, now: Duration, bytes: usize, on_frame: OnFrame<'_>) {
        if let Some(open) = &mut self.open {
            open.bytes = open.bytes.saturating_sub(bytes);
        }
        self.start(now, on_frame);
        self.add(1, bytes);
        self.note_interleaving();
    }

    pub fn end(&mut self, on_frame: OnFrame<'_>) {
        let Label { kind, importance, .. } = self.label();
        let dependency = self.dependency(0);
        let Some(OpenFrame { at, starts_refresh, prediction, packets, bytes, .. }) = self.open.take() else {
            return;
        };
        self.dependencies.rotate_right(1);
        self.dependencies[0] = dependency;
        if let Some(dependency) = dependency {
            self.gop.advance(dependency, prediction);
        }
        if self.usual_bytes == 0.0 {
            self.usual_bytes = bytes as f32;
        } else {
            // A key frame pulls the mean up no further than a large ordinary one would.
            let sample = (bytes as f32).min(KEY_SIZE * self.usual_bytes);
            self.usual_bytes += (sample - self.usual_bytes) * SIZE_GAIN;
        }
        let frame = FrameSummary { at, kind, importance, starts_refresh, packets, bytes };
        self.structure.learn(&frame);
        on_frame(frame);
    }

    #[inline]
    pub fn add(&mut self, packets: u32, bytes: usize) {
        if let Some(open) = &mut self.open {
            open.packets = open.packets.saturating_add(packets);
            open.bytes = open.bytes.saturating_add(bytes);
        }
    }

    #[inline]
    pub fn note(&mut self, info: HeaderInfo) {
        if let Some(open) = &mut self.open {
            if let Some(picture) = info.picture {
                open.picture = Some(picture.merge(open.picture));
            }
            open.has_parameters |= info.has_parameters;
            open.starts_refresh |= info.starts_refresh;
            open.prediction = open.prediction.and(info.prediction);
        }
        if info.prediction.is_interleaved {
            self.note_interleaving();
        }
    }

    /// The open frame is shown before one that was sent earlier.
    pub fn note_reordering(&mut self) {
        if let Some(open) = &mut self.open {
            open.prediction.is_reordered = true;
        }
    }

    pub fn note_interleaving(&mut self) {
        self.interleaved_for = INTERLEAVING_MEMORY;
    }

    /// Whether a frame can be taken out without harm to the bytes of another.
    pub fn is_separable(&self) -> bool {
        self.interleaved_for == 0 && self.new_frames <= RECENT_FRAMES
    }

    /// That of the open frame, or of the one that many before it.
    pub fn dependency(&self, age: usize) -> Option<Dependency> {
        match age.checked_sub(1) {
            Some(index) => *self.dependencies.get(index)?,
            None => self.open.and_then(|open| {
                Some(self.gop.dependency(open.picture?, open.prediction, open.starts_refresh))
            }),
        }
    }

    #[inline]
    pub fn has_picture(&self) -> bool {
        self.open.is_some_and(|open| open.picture.is_some())
    }

    /// The label of the frame's latest datagram, without its boundaries.
    #[inline]
    pub fn label(&self) -> Label {
        let Some(open) = &self.open else { return Label::UNKNOWN };
        let is_large = self.usual_bytes > 0.0 && open.bytes as f32 > KEY_SIZE * self.usual_bytes;
        let guess = if open.has_parameters || is_large { Importance::Key } else { Importance::Reference };
        let importance = open.picture.map_or(guess, |picture| picture.importance);
        let temporal_layer = open.prediction.temporal_layer;
        Label { kind: open.picture.map(|picture| picture.kind), importance, temporal_layer, ..Label::UNKNOWN }
    }
}
