//! Tells video from audio, retransmissions and ciphertext by how an RTP stream behaves, whatever its codec.

use crate::content::Content;
use crate::rtp::Rtp;

/// Samples in one packet of the common audio codecs: G.7xx, AMR, Opus, AAC, MP3 and AC-3.
const AUDIO_STEPS: [u32; 13] = [80, 120, 160, 240, 320, 480, 640, 960, 1024, 1152, 1536, 1920, 2048];

/// Only the first packets are counted. What a stream is does not change.
const SAMPLE_PACKETS: u32 = 512;

/// A frame is cut up only if it fills a packet. Telephone events share a timestamp too, but are a few bytes each.
const FRAGMENT_BYTES: usize = 500;

#[derive(Clone, Debug, Default)]
pub(crate) struct Heuristics {
    packets: u32,
    frames: u32,
    markers: u32,
    /// Packets after the first of their timestamp.
    continuations: u32,
    /// Whether one of those was large.
    has_fragments: bool,
    audio_signs: u32,
    /// Packets that are only padding, or that repeat a packet of another stream.
    retransmissions: u32,
    /// One bit for each value that a payload has started with.
    first_bytes: [u64; 4],
}

impl Heuristics {
    fn is_sampling(&self) -> bool {
        self.packets < SAMPLE_PACKETS
    }

    pub fn note_retransmission(&mut self) {
        if self.is_sampling() {
            self.retransmissions += 1;
        }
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
        if rtp.marker() {
            self.markers += 1;
        }
        if step == Some(0) {
            self.continuations += 1;
            self.has_fragments |= payload.len() >= FRAGMENT_BYTES;
        } else {
            self.frames += 1;
        }
        if is_mpeg_audio || step.is_some_and(|step| is_audio_step(step, rtp.marker())) {
            self.audio_signs += 1;
        }
        match payload.first() {
            Some(&first) => self.first_bytes[usize::from(first / 64)] |= 1 << (first % 64),
            None => self.retransmissions += 1,
        }
    }

    pub fn content(&self) -> Content {
        let most = |count: u32, of: u32| 4 * count >= 3 * of;
        if self.packets > 0 && most(self.retransmissions, self.packets) {
            Content::Retransmission
        } else if self.frames < 3 && self.continuations < 8 && !self.has_fragments {
            Content::Unknown
        } else if 2 * self.audio_signs >= self.frames {
            Content::Audio
        } else if 4 * self.continuations >= self.frames || most(self.markers, self.frames) {
            // Video frames span several packets, or at least end in a marker. Audio's do neither.
            Content::Video
        } else if self.frames >= 8 {
            Content::Audio
        } else {
            Content::Unknown
        }
    }

    /// Every payload format starts with a header that takes few values. Ciphertext takes them all.
    pub fn looks_encrypted(&self) -> bool {
        let distinct: u32 = self.first_bytes.iter().map(|word| word.count_ones()).sum();
        // 128 random bytes take about 100 values, which is over this 70%.
        self.packets >= 8 && 10 * distinct >= 7 * self.packets.min(128)
    }
}

/// AAC gathers several frames in a packet, and marks each packet.
fn is_audio_step(step: u32, marked: bool) -> bool {
    AUDIO_STEPS.contains(&step) || marked && step.is_multiple_of(1024) && (1..=16).contains(&(step / 1024))
}
