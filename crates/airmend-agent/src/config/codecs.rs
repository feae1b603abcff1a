//! What the user says that the streams carry.

use airmend_media::{Codec, Declared, Hints};

/// What the user says that the streams carry, in place of detection.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct CodecOverrides {
    /// The video's codec.
    pub codec: Option<Codec>,
    /// The payload types of a session description.
    pub payloads: Vec<PayloadType>,
}

/// An RTP payload type, as one media section of a session description declares it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PayloadType {
    /// The section's port.
    pub port: u16,
    /// The number in the RTP header.
    pub number: u8,
    /// What it carries.
    pub declared: Declared,
}

impl CodecOverrides {
    /// The hints for a stream to this port. Sections may reuse a payload type: the one for this port wins, and after
    /// it one for video.
    pub fn for_port(&self, port: u16) -> Hints {
        let mut payloads = self.payloads.clone();
        payloads.sort_by_key(|payload| (payload.port != port, payload.declared == Declared::Audio));
        let mut hints = Hints::default();
        hints.codec = self.codec;
        hints.payloads = payloads.iter().map(|payload| (payload.number, payload.declared)).collect();
        hints
    }

    /// Replaces `hints`, unless the user has said nothing.
    pub(crate) fn apply(&self, port: u16, hints: &mut Hints) {
        if *self != Self::default() {
            *hints = self.for_port(port);
        }
    }
}
