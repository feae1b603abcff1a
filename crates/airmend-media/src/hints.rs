//! What the user says about a flow, in place of detection.

use alloc::vec::Vec;

use crate::codec::Codec;

/// What an RTP payload type carries, as a session description declares it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Declared {
    /// Video, in a codec that can be read or in another.
    Video(Option<Codec>),
    /// Video under SRTP, of which only the RTP header can be read.
    EncryptedVideo(Option<Codec>),
    /// MPEG-TS.
    TransportStream,
    /// Audio.
    Audio,
    /// Retransmissions or parity for another stream.
    Retransmission,
}

/// Overrides for detection. The default has none.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hints {
    /// The codec of all video that is not declared below.
    pub codec: Option<Codec>,
    /// Payload types and what they carry. The first entry for a type holds.
    pub payloads: Vec<(u8, Declared)>,
}

impl Hints {
    /// What this payload type carries, by declaration or by its static assignment (RFC 3551, section 6).
    pub(crate) fn declared(&self, payload_type: u8) -> Option<Declared> {
        let given = self.payloads.iter().find(|(declared, _)| *declared == payload_type);
        given.map(|&(_, declared)| declared).or(match payload_type {
            0..=23 => Some(Declared::Audio),
            25 | 26 | 28 | 31 | 34 => Some(Declared::Video(None)),
            32 => Some(Declared::Video(Some(Codec::Mpeg2))),
            33 => Some(Declared::TransportStream),
            _ => None,
        })
    }
}
