//! Video as a list of frames, and its packetization into datagrams with true headers and random bodies.

use std::time::Duration;

use airmend_media::{FrameType, Importance};
use rand::{Rng, RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// The time between the packets of one frame, as a camera on a wire sends them.
const PACKET_GAP: Duration = Duration::from_micros(100);

/// The packets of a frame that starts late go out this many times as fast, to catch up.
const CATCH_UP: u32 = 10;

/// The frame rate of [`FrameTrace::camera`], and of any input that gives no usable times.
pub(crate) const USUAL_FPS: u32 = 30;

/// A camera's key frame, in sizes of its other frames.
const KEY_FRAME_RATIO: f64 = 8.0;

/// An MPEG-TS packet (ISO/IEC 13818-1), and the seven of them that fit an Ethernet frame.
pub(crate) const TS_PACKET: usize = 188;
pub(crate) const TS_DATAGRAM: usize = 7 * TS_PACKET;

/// The first dynamic payload type (RFC 3551).
const PAYLOAD_TYPE: u8 = 96;

/// H.264's NAL unit types (table 7-1), and RFC 6184's fragmentation unit.
const NAL_SLICE: u8 = 1;
const NAL_IDR_SLICE: u8 = 5;
const NAL_FU_A: u8 = 28;

/// The RTP header and the two bytes of an H.264 fragment.
const RTP_OVERHEAD: usize = 14;

/// One frame, in coding order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame {
    /// When it is sent, from the start.
    pub due: Duration,
    /// How it is predicted.
    pub kind: FrameType,
    /// What depends on it.
    pub importance: Importance,
    /// Whether a sweep of intra refresh starts with it.
    pub starts_refresh: bool,
    /// Its size.
    pub bytes: usize,
}

impl Frame {
    /// A frame of a plain group of pictures, whose importance follows from its type.
    pub fn plain(due: Duration, kind: FrameType, bytes: usize) -> Self {
        Self { due, kind, importance: kind.usual_importance(), starts_refresh: false, bytes }
    }
}

/// How frames become datagrams.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Packaging {
    /// H.264 in RTP (RFC 6184), with true NAL and slice types.
    #[default]
    Rtp,
    /// Seven transport packets to a datagram, with no tables.
    Ts,
    /// Random bytes, as an encrypted stream looks.
    Opaque,
}

/// One datagram of a video.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScheduledPacket {
    /// When it is sent, from the start.
    pub due: Duration,
    /// The index of its frame.
    pub frame: usize,
    /// Its payload.
    pub bytes: Vec<u8>,
}

/// The time, type and size of each frame of a video, without its bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FrameTrace {
    /// In coding order.
    pub frames: Vec<Frame>,
}

impl FrameTrace {
    /// A camera's stream: 30 frames a second, no B frames, and each second a key frame eight times the others.
    pub fn camera(bits_per_second: f64, seconds: usize, seed: u64) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let fps = USUAL_FPS as usize;
        let ordinary_bytes = bits_per_second / 8.0 / (f64::from(USUAL_FPS - 1) + KEY_FRAME_RATIO);
        let frame = |index: usize| {
            let (kind, relative_size) = if index.is_multiple_of(fps) {
                (FrameType::I, KEY_FRAME_RATIO)
            } else {
                (FrameType::P, rng.random_range(0.6..1.4))
            };
            let due = Duration::from_secs(index as u64) / USUAL_FPS;
            Frame::plain(due, kind, (ordinary_bytes * relative_size).round() as usize)
        };
        Self { frames: (0..fps * seconds).map(frame).collect() }
    }

    /// Repeats a group of pictures, given in display order, with these mean numbers of RTP packets of `size`
    /// in an I, P and B frame.
    pub fn patterned(
        group: &[FrameType],
        packets: [f64; 3],
        size: usize,
        interval: Duration,
        count: usize,
        seed: u64,
    ) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let frame = |&kind: &FrameType| {
            // Rounding up or down at random keeps the mean.
            let packets = (packets[kind as usize] + rng.random::<f64>()) as usize;
            (kind, packets.max(1) * size.saturating_sub(RTP_OVERHEAD).max(2))
        };
        Self::from_types(group.iter().cycle().take(count).map(frame).collect(), interval, true)
    }

    /// Frames of these types and sizes at a steady rate. Display order is turned into coding order.
    pub fn from_types(
        mut frames: Vec<(FrameType, usize)>,
        interval: Duration,
        is_display_order: bool,
    ) -> Self {
        if is_display_order {
            // An I or P frame is sent ahead of the B frames that are shown before it.
            for run in frames.split_inclusive_mut(|&(kind, _)| kind != FrameType::B) {
                if run.last().is_some_and(|&(kind, _)| kind != FrameType::B) {
                    run.rotate_right(1);
                }
            }
        }
        let frame = |((kind, bytes), index): (_, u32)| Frame::plain(interval * index, kind, bytes);
        Self { frames: frames.into_iter().zip(0..).map(frame).collect() }
    }

    /// Its datagrams, in order, none larger than `size` unless they are MPEG-TS.
    pub fn packetize(
        &self,
        packaging: Packaging,
        size: usize,
        seed: u64,
    ) -> impl Iterator<Item = ScheduledPacket> {
        let mut packetizer = Packetizer::new(packaging, size, seed);
        self.schedule(move |_, frame| packetizer.packetize(frame))
    }

    /// The time from its first frame to the end of its last.
    pub fn duration(&self) -> Duration {
        let count = self.frames.len() as f64;
        self.frames.last().map_or(Duration::ZERO, |last| last.due.mul_f64(count / (count - 1.0).max(1.0)))
    }

    /// Its frames' mean bits a second. A single frame is taken to last a second.
    pub fn bit_rate(&self) -> f64 {
        let seconds = if self.duration().is_zero() { 1.0 } else { self.duration().as_secs_f64() };
        8.0 * self.frames.iter().map(|frame| frame.bytes as f64).sum::<f64>() / seconds
    }

    /// Gives a time to each of the datagrams that `pack` makes of each frame.
    pub(crate) fn schedule(
        &self,
        mut pack: impl FnMut(usize, &Frame) -> Vec<Vec<u8>>,
    ) -> impl Iterator<Item = ScheduledPacket> {
        let mut free_at = Duration::ZERO;
        self.frames.iter().enumerate().flat_map(move |(index, frame)| {
            let datagrams = pack(index, frame);
            // A frame that is too large for its time spills into the next one's, which then goes out faster.
            let start = free_at.max(frame.due);
            let gap = if start > frame.due { PACKET_GAP / CATCH_UP } else { PACKET_GAP };
            free_at = start + gap * datagrams.len() as u32;
            datagrams.into_iter().zip(0..).map(move |(bytes, position)| ScheduledPacket {
                due: start + gap * position,
                frame: index,
                bytes,
            })
        })
    }
}

/// Makes datagrams of one frame at a time, for a camera that decides as it goes.
#[derive(Debug)]
pub struct Packetizer {
    packaging: Packaging,
    rng: Pcg64Mcg,
    /// The largest datagram.
    size: usize,
    ssrc: u32,
    /// The next RTP sequence number, or MPEG-TS continuity counter.
    sequence: u16,
}

impl Packetizer {
    /// Its datagrams are no larger than `size`, unless they are MPEG-TS.
    pub fn new(packaging: Packaging, size: usize, seed: u64) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(!seed);
        Self {
            packaging,
            size: size.max(RTP_OVERHEAD + 2),
            ssrc: rng.random(),
            // The sequence number wraps early in the run.
            sequence: 0u16.wrapping_sub(1500),
            rng,
        }
    }

    /// The datagrams of the next frame.
    pub fn packetize(&mut self, frame: &Frame) -> Vec<Vec<u8>> {
        match self.packaging {
            Packaging::Rtp => self.rtp(frame),
            Packaging::Ts => self.ts(frame),
            Packaging::Opaque => self.opaque(frame),
        }
    }

    fn random(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.rng.fill_bytes(&mut bytes);
        bytes
    }

    fn next_sequence(&mut self) -> u16 {
        let sequence = self.sequence;
        self.sequence = sequence.wrapping_add(1);
        sequence
    }

    fn rtp(&mut self, frame: &Frame) -> Vec<Vec<u8>> {
        let (nal_ref_idc, nal_type) = match frame.importance {
            Importance::Key => (0x60, NAL_IDR_SLICE),
            Importance::Reference => (0x40, NAL_SLICE),
            Importance::Disposable => (0x00, NAL_SLICE),
        };
        // A first macroblock of 0 and then the slice type, in Exp-Golomb codes.
        let slice_header = match frame.kind {
            FrameType::I => 0x88,
            FrameType::P => 0x9a,
            FrameType::B => 0x9e,
        };
        // The nearest tick of the 90 kHz clock.
        let timestamp = ((frame.due.as_nanos() * 9 + 50_000) / 100_000) as u32;
        let len = frame.bytes.max(1);
        let room = self.size - RTP_OVERHEAD;

        let mut packets = Vec::new();
        for start in (0..len).step_by(room) {
            let is_first = start == 0;
            let is_last = start + room >= len;
            let mut packet = vec![0x80, u8::from(is_last) << 7 | PAYLOAD_TYPE];
            packet.extend(self.next_sequence().to_be_bytes());
            packet.extend(timestamp.to_be_bytes());
            packet.extend(self.ssrc.to_be_bytes());
            if is_first && is_last {
                packet.push(nal_ref_idc | nal_type);
            } else {
                packet.push(nal_ref_idc | NAL_FU_A);
                packet.push(u8::from(is_first) << 7 | u8::from(is_last) << 6 | nal_type);
            }
            let mut body_len = room.min(len - start);
            if is_first {
                packet.push(slice_header);
                body_len -= 1;
            }
            packet.extend(self.random(body_len));
            packets.push(packet);
        }
        packets
    }

    fn ts(&mut self, frame: &Frame) -> Vec<Vec<u8>> {
        let count = ((frame.bytes + TS_DATAGRAM / 2) / TS_DATAGRAM).max(1);
        let mut datagrams = Vec::new();
        for _ in 0..count {
            let mut datagram = self.random(TS_DATAGRAM);
            for packet in datagram.chunks_mut(TS_PACKET) {
                // The sync byte, PID 0x100, and a payload with no adaptation field.
                let continuity = (self.next_sequence() % 16) as u8;
                packet[..4].copy_from_slice(&[0x47, 1, 0, 0x10 | continuity]);
            }
            datagrams.push(datagram);
        }
        datagrams
    }

    fn opaque(&mut self, frame: &Frame) -> Vec<Vec<u8>> {
        let len = frame.bytes.max(1);
        // Datagrams of a few bytes would repeat by chance, and the score tells them apart by content.
        (0..len).step_by(self.size).map(|start| self.random((len - start).clamp(16, self.size))).collect()
    }
}
