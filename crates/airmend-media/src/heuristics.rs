//! Tells video from audio, retransmissions and ciphertext by how an RTP stream behaves, whatever its codec.

use crate::{Content, Rtp};

/// Samples in one packet of the common audio codecs: G.7xx, AMR, Opus, AAC, MP3 and AC-3.
const AUDIO_STEPS: [u32; 13] = [80, 120, 160, 240, 320, 480, 640, 960, 1024, 1152, 1536, 1920, 2048];

/// Only the first packets are counted. What a stream is does not change.
const SAMPLE: u32 = 512;

#[derive(Clone, Debug, Default)]
pub(crate) struct Traits {
    packets: u32,
    frames: u32,
    markers: u32,
    /// Packets after the first of their timestamp.
    followers: u32,
    audio_signs: u32,
    /// Packets that are only padding, or that repeat a packet of another stream.
    pub echoes: u32,
    /// One bit for each value that a payload has started with.
    first_bytes: [u64; 4],
}

impl Traits {
    pub fn is_sampling(&self) -> bool {
        self.packets < SAMPLE
    }

    /// `step` is the rise of the timestamp since the previous packet.
    #[inline]
    pub fn observe(&mut self, rtp: &Rtp<'_>, step: Option<u32>) {
        if !self.is_sampling() {
            return;
        }
        let payload = rtp.payload();
        // RFC 2250, section 3.5: an offset of zero, then an MPEG audio frame's sync word.
        let is_mpeg_audio = matches!(payload, [0, 0, 0, 0, 0xff, 0xe0..=0xff, ..]);
        self.packets += 1;
        self.markers += u32::from(rtp.marker());
        *(if step == Some(0) { &mut self.followers } else { &mut self.frames }) += 1;
        self.audio_signs +=
            u32::from(is_mpeg_audio || step.is_some_and(|step| is_audio_step(step, rtp.marker())));
        match payload.first() {
            Some(&first) => self.first_bytes[usize::from(first / 64)] |= 1 << (first % 64),
            None => self.echoes += 1,
        }
    }

    pub fn content(&self) -> Content {
        let most = |count: u32, of: u32| 4 * count >= 3 * of;
        match self {
            _ if self.packets > 0 && most(self.echoes, self.packets) => Content::Retransmission,
            _ if self.frames < 3 && self.followers < 8 => Content::Unknown,
            _ if 2 * self.audio_signs >= self.frames => Content::Audio,
            _ if 4 * self.followers >= self.frames || most(self.markers, self.frames) => Content::Video,
            _ if self.frames >= 8 => Content::Audio,
            _ => Content::Unknown,
        }
    }

    /// Every payload format starts with a header that takes few values. Ciphertext takes them all.
    pub fn looks_encrypted(&self) -> bool {
        let distinct: u32 = self.first_bytes.iter().map(|word| word.count_ones()).sum();
        self.packets >= 8 && 10 * distinct >= 7 * self.packets.min(128)
    }
}

/// AAC gathers several frames in a packet, and marks each packet.
fn is_audio_step(step: u32, marked: bool) -> bool {
    AUDIO_STEPS.contains(&step) || marked && step.is_multiple_of(1024) && (1..=16).contains(&(step / 1024))
}
