//! MPEG-TS (ISO/IEC 13818-1): finds a video through PAT and PMT, and a frame in each of its PES packets.

mod editor;
mod packet;
mod salvage;
mod scanner;
mod sync;
mod tables;

use core::time::Duration;

pub use self::editor::{TsEdit, TsEditor};
use self::packet::{Packet, after_pes_header};
use self::scanner::Scanner;
use self::sync::Synchroniser;
pub use self::sync::is_ts_filler;
use self::tables::Tables;
use crate::codec::{Codec, ParameterSets, Position};
use crate::content::Content;
use crate::frame::Label;
use crate::framer::{Framer, OnFrame};
use crate::layout::{Layout, TsLayout};
use crate::rtp::VIDEO_CLOCK;

#[derive(Clone, Debug)]
pub(crate) struct Demuxer {
    synchroniser: Synchroniser,
    video: Video,
}

#[derive(Clone, Debug, Default)]
struct Video {
    tables: Tables,
    /// Which of the tables' videos it is.
    index: usize,
    /// The user's codec, for a stream whose tables are missing or name none that we know.
    forced: Option<Codec>,
    /// A PID that has started a video PES, which serves until the tables come.
    guessed_pid: Option<u16>,
    scanner: Scanner,
    parameter_sets: ParameterSets,
    /// The latest presentation time so far.
    max_pts: Option<u32>,
    /// Whether the open frame's is earlier than that.
    is_reordered: bool,
    /// Whether the latest PES packet starts a frame for sure, by a start code and a presentation time of its own.
    is_aligned: bool,
    latest_pts: Option<u32>,
    continuity_counter: Option<u8>,
    continuity_breaks: u64,
}

impl Demuxer {
    pub fn new(forced: Option<Codec>) -> Self {
        Self { synchroniser: Synchroniser::default(), video: Video { forced, ..Video::default() } }
    }

    /// Whether a payload is transport packets from end to end.
    pub fn fills(payload: &[u8]) -> bool {
        sync::fills(payload)
    }

    /// Whether there are enough transport packets in a datagram, from any offset, that it is not chance.
    pub fn shows_in(datagram: &[u8]) -> bool {
        sync::shows_in(datagram)
    }

    pub fn video_count(&self) -> usize {
        self.video.tables.videos().len()
    }

    /// Turns to another of the tables' videos.
    pub fn follow(&mut self, index: usize) {
        self.video = Video { tables: core::mem::take(&mut self.video.tables), index, ..Video::default() };
    }

    pub fn rewind(&mut self) {
        self.synchroniser = Synchroniser::default();
        self.video.max_pts = None;
        self.video.is_reordered = false;
        self.video.continuity_counter = None;
        self.video.continuity_breaks = 0;
    }

    pub fn continuity_breaks(&self) -> u64 {
        self.video.continuity_breaks
    }

    pub fn codec(&self) -> Option<Codec> {
        self.video.codec()
    }

    pub fn has_video(&self) -> bool {
        self.video.pid().is_some()
    }

    pub fn is_readable(&self) -> bool {
        self.synchroniser.is_plain() && self.has_video() && self.codec().is_some()
    }

    /// The layout of the datagram that was classified last.
    pub fn layout(&self, new_frames: usize) -> Option<Layout> {
        let (head, tail) = self.synchroniser.margins()?;
        let ts = TsLayout { video_pid: self.video.pid()?, head, tail };
        Some(Layout { codec: self.codec()?, new_frames, age: 0, ts: Some(ts) })
    }

    /// A transport stream is taken for video until its tables say that it has none.
    pub fn content(&self) -> Content {
        if !self.has_video() && self.video.tables.are_complete() { Content::Audio } else { Content::Video }
    }

    /// Labels a datagram with the most important frame that it has a part of.
    pub fn classify(
        &mut self,
        now: Duration,
        datagram: &[u8],
        framer: &mut Framer,
        on_frame: OnFrame<'_>,
    ) -> Label {
        let mut best: Option<Label> = None;
        let mut weigh = |label: Label| {
            if best.is_none_or(|best| label.importance >= best.importance) {
                best = Some(label);
            }
        };
        let mut starts_frame = false;
        // Whether the open frame has counted this datagram.
        let mut counted = false;
        self.synchroniser.split(datagram, &mut |packet| {
            let Some((starts, payload)) = self.video.accept(Packet(packet)) else { return };
            if starts {
                if counted {
                    weigh(framer.label());
                }
                framer.start(now, on_frame);
                if self.video.is_reordered {
                    framer.note_reordering();
                }
                if !self.video.is_aligned {
                    framer.note_interleaving();
                }
                starts_frame = true;
                counted = false;
            }
            framer.add(if counted { 0 } else { 1 }, payload.len());
            counted = true;
            if !framer.has_picture() {
                self.video.scan(payload, framer);
            }
        });
        if counted {
            weigh(framer.label());
        }
        Label { starts_frame, ..best.unwrap_or(Label::UNKNOWN) }
    }
}

impl Video {
    fn pid(&self) -> Option<u16> {
        self.tables.videos().get(self.index).map(|video| video.pid).or(self.guessed_pid)
    }

    fn codec(&self) -> Option<Codec> {
        self.forced.or(self.tables.videos().get(self.index).and_then(|video| video.codec))
    }

    /// The video in a packet, and whether it starts a frame. Scrambled video counts, and is not read.
    fn accept<'a>(&mut self, packet: Packet<'a>) -> Option<(bool, &'a [u8])> {
        let pid = packet.pid();
        let starts = packet.starts_unit();
        let is_scrambled = packet.is_scrambled();
        let counter = packet.counter();
        let payload = packet.payload()?;
        if starts && self.index == 0 && self.pid().is_none() && matches!(payload, [0, 0, 1, 0xe0..=0xef, ..])
        {
            self.guessed_pid = Some(pid);
        }
        if Some(pid) != self.pid() {
            self.tables.offer(pid, starts, payload);
            return None;
        }
        // A packet may be sent twice. After a lost one, the bytes that follow are not the header that was sought.
        let advance =
            self.continuity_counter.replace(counter).map_or(1, |old| counter.wrapping_sub(old) & 0x0f);
        if advance > 1 {
            self.continuity_breaks += 1;
        }
        if starts || advance != 1 {
            self.scanner = Scanner::new(!is_scrambled && (starts || advance == 0));
        }
        if is_scrambled {
            self.is_aligned = false;
        }
        if !starts || is_scrambled {
            return Some((starts, payload));
        }
        let stream = after_pes_header(payload);
        let pts = presentation_time(payload);
        self.is_aligned =
            pts.is_some() && pts != self.latest_pts && matches!(stream, [0, 0, 1, ..] | [0, 0, 0, 1, ..]);
        self.latest_pts = pts;
        if let Some(pts) = pts {
            // A step back of a second or more is a restart.
            self.is_reordered =
                self.max_pts.is_some_and(|max| (1..VIDEO_CLOCK).contains(&max.wrapping_sub(pts)));
            if !self.is_reordered {
                self.max_pts = Some(pts);
            }
        }
        Some((true, stream))
    }

    fn scan(&mut self, bytes: &[u8], framer: &mut Framer) {
        let Some(codec) = self.codec() else { return };
        let position = Position { is_reordered: self.is_reordered, ..Position::default() };
        self.scanner.scan(bytes, &mut |unit| {
            if let Some(info) = codec.read_unit(unit, position, &mut self.parameter_sets) {
                framer.note(info);
            }
            !framer.has_picture()
        });
    }
}

/// The low 32 bits of a PES header's PTS, if it has one (section 2.4.3.6). Marker bits cut it in three.
fn presentation_time(pes: &[u8]) -> Option<u32> {
    let [_, _, _, _, _, _, _, 0x80..=0xff, _, high, a, b, c, d, ..] = *pes else { return None };
    let middle = u16::from_be_bytes([a, b]) >> 1;
    let low = u16::from_be_bytes([c, d]) >> 1;
    Some(u32::from(high >> 1) << 30 | u32::from(middle) << 15 | u32::from(low))
}
