//! What outlives a frame that is dropped.

/// What a unit of a bitstream applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    /// Its own frame.
    Frame,
    /// The same, and so do all units from it to the frame's end.
    RestOfFrame,
    /// Later frames too, as a parameter set does. A unit of an unknown type counts as such.
    Stream,
}

/// What must still be sent of a datagram when a frame in it is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Remainder {
    /// None of it.
    Nothing,
    /// All of it, as it is.
    All,
    /// What has been written in its place.
    Rewritten,
}
