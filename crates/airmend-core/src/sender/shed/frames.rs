//! A stream's recent frames, what became of each, and what the far decoder can still make of the next.

use alloc::collections::VecDeque;

use airmend_media::{Dependency, Needs};

use super::key_frames::KeyFrames;
use crate::time::Time;

/// A frame's fate is kept for this many further frames, for packets that come out of order.
const REMEMBERED: u64 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Sent,
    Shed,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Frame {
    pub arrived: Time,
    /// Its IP bytes so far.
    pub bytes: usize,
    /// Nothing until its headers have shown it.
    pub dependency: Option<Dependency>,
    fate: Option<Fate>,
}

impl Frame {
    pub fn is_key(&self) -> bool {
        self.needs_nothing() && !self.is_weak_entry()
    }

    fn needs_nothing(&self) -> bool {
        self.dependency.is_some_and(|dependency| dependency.needs == Needs::Nothing)
    }

    fn is_weak_entry(&self) -> bool {
        self.dependency.is_some_and(|dependency| dependency.is_weak_entry)
    }
}

/// The reference frames that the far decoder has been sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum References {
    Whole,
    /// All that this GOP's own frames need, but not all that its leading pictures do.
    OwnGop,
    /// Those of the temporal layers below this one.
    LayersBelow(u8),
    Broken {
        since: Time,
    },
}

impl References {
    pub fn suffice_for(self, dependency: Dependency) -> bool {
        match (dependency.needs, self) {
            (Needs::Nothing, _) => true,
            (Needs::OwnGop, Self::LayersBelow(missing)) => dependency.temporal_layer < missing,
            (Needs::OwnGop, _) => !matches!(self, Self::Broken { .. }),
            (Needs::PreviousGop, _) => self == Self::Whole,
        }
    }

    fn after(self, frame: &Frame) -> Self {
        let (Some(dependency), Some(fate)) = (frame.dependency, frame.fate) else { return self };
        let layer = dependency.temporal_layer;
        match (self, fate, dependency.needs) {
            (Self::Broken { .. } | Self::LayersBelow(_), Fate::Sent, Needs::Nothing) => Self::OwnGop,
            (Self::Broken { .. }, ..) | (Self::LayersBelow(_), Fate::Sent, _) => self,
            (Self::LayersBelow(_), Fate::Shed, Needs::PreviousGop) => self,
            (Self::LayersBelow(missing), Fate::Shed, _) if layer >= missing => self,
            (_, Fate::Shed, Needs::OwnGop) if dependency.is_needed && layer > 0 => Self::LayersBelow(layer),
            (_, Fate::Sent, Needs::Nothing | Needs::OwnGop) => Self::Whole,
            (_, Fate::Shed, Needs::PreviousGop) if dependency.is_needed => Self::OwnGop,
            (_, Fate::Shed, _) if dependency.is_needed => Self::Broken { since: frame.arrived },
            _ => self,
        }
    }
}

/// Frames are numbered as they start, and their fates are settled in that order.
#[derive(Debug)]
pub(super) struct Frames {
    pub key_frames: KeyFrames,
    recent: VecDeque<Frame>,
    /// The number of the first in `recent`.
    first: u64,
    /// The number of the first without a fate.
    unsettled: u64,
    /// As they were before the latest settled frame, whose further slices or layers may yet make it a reference.
    references: References,
    /// The wait for a key frame has been given up since that frame was settled.
    has_given_up: bool,
}

impl Frames {
    /// Frame 0 stands for whatever was under way.
    pub fn new(now: Time, key_frames: KeyFrames) -> Self {
        let under_way = Frame { arrived: now, bytes: 0, dependency: None, fate: Some(Fate::Sent) };
        Self {
            key_frames,
            recent: [under_way].into(),
            first: 0,
            unsettled: 1,
            references: References::Whole,
            has_given_up: false,
        }
    }

    pub fn newest(&self) -> u64 {
        self.first + self.recent.len() as u64 - 1
    }

    pub fn start(&mut self, now: Time) {
        self.recent.push_back(Frame { arrived: now, bytes: 0, dependency: None, fate: None });
    }

    pub fn describe(&mut self, number: u64, dependency: Option<Dependency>, more_bytes: usize) {
        let Some(frame) = self.index(number).map(|index| &mut self.recent[index]) else { return };
        let was_key = frame.is_key();
        frame.dependency = dependency.or(frame.dependency);
        frame.bytes += more_bytes;
        if frame.is_key() && !was_key {
            self.key_frames.on_key_frame(frame.arrived);
        } else if frame.is_weak_entry() {
            self.key_frames.on_weak_entry();
        }
    }

    pub fn is_settled(&self, number: u64) -> bool {
        number < self.unsettled
    }

    pub fn is_shed(&self, number: u64) -> bool {
        self.index(number).is_some_and(|index| self.recent[index].fate == Some(Fate::Shed))
    }

    /// The frames without a fate, oldest first.
    pub fn waiting(&self) -> impl ExactSizeIterator<Item = &Frame> + Clone {
        self.recent.range(self.unsettled_index()..)
    }

    /// Settles the oldest of those.
    pub fn settle(&mut self, fate: Fate) {
        self.references = self.references();
        self.has_given_up = false;
        let index = self.unsettled_index();
        self.recent[index].fate = Some(fate);
        self.unsettled += 1;
    }

    /// What there is for the oldest of those to be decoded with.
    pub fn references(&self) -> References {
        if self.has_given_up {
            return References::Whole;
        }
        self.references.after(&self.recent[self.unsettled_index() - 1])
    }

    /// Whether nothing more can be sent until the camera makes a key frame.
    pub fn awaits_key_frame(&self) -> bool {
        matches!(self.references(), References::Broken { .. }) && !self.waiting().any(Frame::needs_nothing)
    }

    /// Lets frames go again if the key frame that they wait for is overdue, or a refresh has come in its place.
    /// A damaged picture beats none for ever.
    pub fn give_up_waiting(&mut self, now: Time) {
        if let References::Broken { since } = self.references()
            && (now - since > self.key_frames.patience() || self.waiting().any(Frame::is_weak_entry))
            && self.awaits_key_frame()
        {
            self.has_given_up = true;
            self.key_frames.on_failure();
        }
    }

    /// Forgets frames from long before this one, which is settled.
    pub fn forget_before(&mut self, number: u64) {
        while self.first + REMEMBERED < number {
            self.recent.pop_front();
            self.first += 1;
        }
    }

    fn unsettled_index(&self) -> usize {
        (self.unsettled - self.first) as usize
    }

    fn index(&self, number: u64) -> Option<usize> {
        Some(number.checked_sub(self.first)? as usize)
    }
}
