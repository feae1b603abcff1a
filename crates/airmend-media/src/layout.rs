//! Where frames lie in a datagram.

use crate::codec::Codec;

/// How a datagram carries video that can be taken apart into frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    /// The video's codec.
    pub codec: Codec,
    /// The frames that start in it.
    pub new_frames: usize,
    /// How many frames have started since its own. Only a packet that comes out of order has any.
    pub age: usize,
    /// Set for MPEG-TS. Otherwise it is an RTP packet with a part of one frame.
    pub ts: Option<TsLayout>,
}

/// How transport packets lie in a datagram, or in its RTP payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TsLayout {
    /// The video's packet identifier.
    pub video_pid: u16,
    /// The bytes in front that end a packet of the datagram before.
    pub head: usize,
    /// The bytes behind that start a packet of the next.
    pub tail: usize,
}
