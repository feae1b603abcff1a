//! What a frame is, and what depends on it.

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
