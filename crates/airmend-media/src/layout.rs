//! Where frames lie in a datagram, and what is left of an RTP packet without its frame.

use alloc::vec::Vec;

use crate::codec::Codec;
use crate::rtp::Rtp;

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

impl Codec {
    /// Takes the picture out of an RTP packet, and leaves parameter sets and all that it does not know.
    ///
    /// The new packet replaces what `out` held.
    pub fn strip_picture(self, datagram: &[u8], out: &mut Vec<u8>) -> Remainder {
        let Some(rtp) = Rtp::parse(datagram) else { return Remainder::All };
        out.clear();
        rtp.write_header(datagram, out);
        self.strip_payload(rtp.payload(), out).unwrap_or(Remainder::All)
    }
}
