//! What a frame is, and what depends on it.

use core::time::Duration;

/// How a frame is predicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum FrameType {
    /// From nothing.
    I,
    /// From earlier frames.
    P,
    /// From earlier and later frames.
    B,
}

/// What the loss of a frame costs, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Importance {
    /// Only itself.
    Disposable,
    /// The frames from it to the next key frame.
    Reference,
    /// A whole group of pictures. Decoding can start here.
    Key,
}

impl FrameType {
    /// Its importance in a plain group of pictures, where nothing is predicted from B frames.
    pub fn usual_importance(self) -> Importance {
        match self {
            Self::I => Importance::Key,
            Self::P => Importance::Reference,
            Self::B => Importance::Disposable,
        }
    }
}

/// What a packet's headers say about its frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Picture {
    pub kind: FrameType,
    pub importance: Importance,
}

impl Picture {
    pub const KEY: Self = Self { kind: FrameType::I, importance: Importance::Key };

    pub fn new(kind: FrameType, is_reference: bool) -> Self {
        Self { kind, importance: if is_reference { Importance::Reference } else { Importance::Disposable } }
    }

    /// The frame that has both as slices or layers.
    pub fn merge(self, other: Option<Self>) -> Self {
        let Some(other) = other else { return self };
        match self.importance.max(other.importance) {
            Importance::Key => Self::KEY,
            importance => Self { kind: self.kind.max(other.kind), importance },
        }
    }
}

/// What is known of a datagram when it goes by. Later datagrams may say more about the same frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Label {
    /// Whether a frame starts in it.
    pub starts_frame: bool,
    /// Whether it is marked as the last of its frame. Only RTP can say so.
    pub ends_frame: bool,
    /// Its frame's type.
    pub kind: Option<FrameType>,
    /// What its loss would cost. Where the headers do not say, a large frame counts as a key frame.
    pub importance: Importance,
    /// Its frame's temporal layer, where the codec shows one. No frame needs one of a higher layer.
    pub temporal_layer: u8,
}

impl Label {
    /// For a datagram of which nothing is known.
    pub const UNKNOWN: Self = Self {
        starts_frame: false,
        ends_frame: false,
        kind: None,
        importance: Importance::Reference,
        temporal_layer: 0,
    };

    /// Its frame's type, or the one that its importance suggests.
    pub fn likely_kind(&self) -> FrameType {
        self.kind.unwrap_or(match self.importance {
            Importance::Key => FrameType::I,
            Importance::Reference => FrameType::P,
            Importance::Disposable => FrameType::B,
        })
    }
}

/// A frame that has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FrameSummary {
    /// When its first datagram went by.
    pub at: Duration,
    /// Its type, if its headers could be read.
    pub kind: Option<FrameType>,
    /// What depends on it.
    pub importance: Importance,
    /// Whether decoding can start here and is whole some frames later, as with intra refresh.
    pub starts_refresh: bool,
    /// The datagrams that carried it.
    pub packets: u32,
    /// The payload that carried it.
    pub bytes: usize,
}

impl FrameSummary {
    /// A frame that is known from elsewhere, such as a trace.
    pub fn new(at: Duration, kind: FrameType, importance: Importance, packets: u32, bytes: usize) -> Self {
        Self { at, kind: Some(kind), importance, starts_refresh: false, packets, bytes }
    }
}
