//! Video as frames of known type and size, cut into datagrams with true headers and random bodies.

use std::time::Duration;

use airmend_media::{FrameType, Importance};
use rand::{Rng, RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;

/// The time between the packets of one frame, as a camera on a wire sends them.
const PACKET_GAP: Duration = Duration::from_micros(100);

pub(crate) const TS_PACKET: usize = 188;
pub(crate) const TS_DATAGRAM: usize = 7 * TS_PACKET;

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

/// One datagram of a trace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ScheduledPacket {
    /// When it is sent, from the start.
    pub due: Duration,
    /// The index of its frame.
    pub frame: usize,
    /// Its payload.
    pub bytes: Vec<u8>,
}

/// The frames of a video.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FrameTrace {
    /// In coding order.
    pub frames: Vec<Frame>,
}

impl FrameTrace {
    /// A camera's stream: 30 frames a second, no B frames, and each second a key frame eight times the others.
    pub fn camera(bits_per_second: f64, seconds: usize, seed: u64) -> Self {
        let mut rng = Pcg64Mcg::seed_from_u64(seed);
        let ordinary = bits_per_second / 8.0 / (29.0 + 8.0);
        let frame = |index: usize| {
            let (kind, size) = if index.is_multiple_of(30) {
                (FrameType::I, 8.0)
            } else {
                (FrameType::P, rng.random_range(0.6..1.4))
            };
            let due = Duration::from_secs(index as u64) / 30;
            Frame {
                due,
                kind,
                importance: kind.usual_importance(),
                starts_refresh: false,
                bytes: (ordinary * size).round() as usize,
            }
        };
        Self { frames: (0..30 * seconds).map(frame).collect() }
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
            frames
                .split_inclusive_mut(|&(kind, _)| kind != FrameType::B)
                .filter(|group| group.last().is_some_and(|&(kind, _)| kind != FrameType::B))
                .for_each(|group| group.rotate_right(1));
        }
        let frame = |((kind, bytes), index): ((FrameType, usize), u32)| Frame {
            due: interval * index,
            kind,
            importance: kind.usual_importance(),
            starts_refresh: false,
            bytes,
        };
        Self { frames: frames.into_iter().zip(0..).map(frame).collect() }
    }

    /// Its datagrams, in order, none larger than `size` unless they are MPEG-TS.
    pub fn packetize(
        &self,
        packaging: Packaging,
        size: usize,
        seed: u64,
    ) -> impl Iterator<Item = ScheduledPacket> {
        let mut rng = Pcg64Mcg::seed_from_u64(!seed);
        // The sequence number wraps early in the run.
        let mut packer = Packer {
            size: size.max(RTP_OVERHEAD + 2),
            ssrc: rng.random(),
            counter: 0u16.wrapping_sub(1500),
            rng,
        };
        self.schedule(move |_, frame| match packaging {
            Packaging::Rtp => packer.rtp(frame),
            Packaging::Ts => packer.ts(frame),
            Packaging::Opaque => packer.opaque(frame),
        })
    }

    /// The time from its first frame to the end of its last.
    pub fn duration(&self) -> Duration {
        let count = self.frames.len() as f64;
        self.frames.last().map_or(Duration::ZERO, |last| last.due.mul_f64(count / (count - 1.0).max(1.0)))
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
            let gap = if start > frame.due { PACKET_GAP / 10 } else { PACKET_GAP };
            free_at = start + gap * datagrams.len() as u32;
            datagrams.into_iter().zip(0..).map(move |(bytes, turn)| ScheduledPacket {
                due: start + gap * turn,
                frame: index,
                bytes,
            })
        })
    }
}

struct Packer {
    rng: Pcg64Mcg,
    size: usize,
    ssrc: u32,
    counter: u16,
}

impl Packer {
    fn random(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.rng.fill_bytes(&mut bytes);
        bytes
    }

    fn count(&mut self) -> u16 {
        self.counter = self.counter.wrapping_add(1);
        self.counter.wrapping_sub(1)
    }

    fn rtp(&mut self, frame: &Frame) -> Vec<Vec<u8>> {
        let (priority, nal) = match frame.importance {
            Importance::Key => (0x60, 5),
            Importance::Reference => (0x40, 1),
            Importance::Disposable => (0x00, 1),
        };
        // A first macroblock of 0, then slice type 7, 5 or 6.
        let slice_start = [0x88, 0x9a, 0x9e][frame.kind as usize];
        let timestamp = ((frame.due.as_nanos() * 9 + 50_000) / 100_000) as u32;
        let (len, room) = (frame.bytes.max(1), self.size - RTP_OVERHEAD);
        let packet = |start: usize| {
            let (first, last) = (start == 0, start + room >= len);
            let mut packet = vec![0x80, u8::from(last) << 7 | 96];
            packet.extend(
                self.count()
                    .to_be_bytes()
                    .into_iter()
                    .chain(timestamp.to_be_bytes())
                    .chain(self.ssrc.to_be_bytes()),
            );
            if first && last {
                packet.push(priority | nal);
            } else {
                packet.extend([priority | 28, u8::from(first) << 7 | u8::from(last) << 6 | nal]);
            }
            packet.extend(first.then_some(slice_start));
            packet.extend(self.random(room.min(len - start) - usize::from(first)));
            packet
        };
        (0..len).step_by(room).map(packet).collect()
    }

    fn ts(&mut self, frame: &Frame) -> Vec<Vec<u8>> {
        let datagram = |_| {
            let mut bytes = self.random(TS_DATAGRAM);
            for packet in bytes.chunks_mut(TS_PACKET) {
                packet[..4].copy_from_slice(&[0x47, 1, 0, 0x10 | (self.count() % 16) as u8]);
            }
            bytes
        };
        (0..((frame.bytes + TS_DATAGRAM / 2) / TS_DATAGRAM).max(1)).map(datagram).collect()
    }

    fn opaque(&mut self, frame: &Frame) -> Vec<Vec<u8>> {
        let len = frame.bytes.max(1);
        (0..len).step_by(self.size).map(|start| self.random((len - start).clamp(16, self.size))).collect()
    }
}
