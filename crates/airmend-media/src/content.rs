//! What a stream is: its transport and its content.

/// What carries a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// RTP in the clear.
    Rtp,
    /// RTP whose payloads are ciphertext.
    Srtp,
    /// MPEG-TS straight in UDP.
    Ts,
    /// MPEG-TS in RTP.
    RtpTs,
    /// SRT.
    Srt,
    /// Anything else.
    Udp,
}

impl Transport {
    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rtp => "rtp",
            Self::Srtp => "srtp",
            Self::Ts => "ts",
            Self::RtpTs => "rtp-ts",
            Self::Srt => "srt",
            Self::Udp => "udp",
        }
    }
}

/// What a stream carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Content {
    /// Video, perhaps with audio in the same transport stream.
    Video,
    /// Audio alone.
    Audio,
    /// Copies of another stream's packets, or padding.
    Retransmission,
    /// It cannot be told, or not yet.
    Unknown,
}

impl Content {
    /// Its name in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::Video => "video",
            Self::Audio => "audio",
            Self::Retransmission => "retransmission",
            Self::Unknown => "unknown",
        }
    }
}
