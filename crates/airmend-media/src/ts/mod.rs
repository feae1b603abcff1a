//! MPEG-TS (ISO/IEC 13818-1): finds the video through PAT and PMT, and a frame in each of its PES packets.

mod scanner;
mod sync;
mod tables;

use core::time::Duration;

use self::scanner::Scanner;
use self::sync::{PACKET, Synchroniser};
use self::tables::Tables;
use crate::codec::{Memory, Place};
use crate::framer::{Framer, OnFrame};
use crate::{Codec, Content, Label};

#[derive(Clone, Debug)]
pub(crate) struct Demuxer {
    synchroniser: Synchroniser,
    video: Video,
}

#[derive(Clone, Debug)]
struct Video {
    tables: Tables,
    /// The user's codec, for a stream whose tables are missing or name none that we know.
    forced: Option<Codec>,
    /// A PID that has started a video PES, which serves until the tables come.
    guessed_pid: Option<u16>,
    scanner: Scanner,
    memory: Memory,
    /// The latest presentation time so far, and whether the open frame's is earlier.
    shown: (Option<u32>, bool),
    counter: Option<u8>,
    breaks: u64,
}

impl Demuxer {
    pub fn new(forced: Option<Codec>) -> Self {
        let (tables, scanner, memory) = Default::default();
        let video = Video {
            tables,
            forced,
            guessed_pid: None,
            scanner,
            memory,
            shown: (None, false),
            counter: None,
            breaks: 0,
        };
        Self { synchroniser: Synchroniser::default(), video }
    }

    /// Whether a payload is transport packets from end to end.
    pub fn fills(payload: &[u8]) -> bool {
        sync::fills(payload)
    }

    /// Whether there are enough transport packets in a datagram, from any offset, that it is not chance.
    pub fn shows_in(datagram: &[u8]) -> bool {
        sync::shows_in(datagram)
    }

    pub fn rewind(&mut self) {
        self.synchroniser = Synchroniser::default();
        (self.video.shown, self.video.counter, self.video.breaks) = ((None, false), None, 0);
    }

    pub fn breaks(&self) -> u64 {
        self.video.breaks
    }

    pub fn codec(&self) -> Option<Codec> {
        self.video.codec()
    }

    pub fn has_video(&self) -> bool {
        self.video.pid().is_some()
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
        let (mut best, mut starts_frame, mut counted) = (None::<Label>, false, false);
        let mut weigh =
            |label: Label| best = best.filter(|best| best.importance > label.importance).or(Some(label));
        self.synchroniser.split(datagram, &mut |packet| {
            let Some((starts, payload)) = self.video.accept(packet) else { return };
            if starts {
                if counted {
                    weigh(framer.label());
                }
                framer.start(now, on_frame);
                (starts_frame, counted) = (true, false);
            }
            framer.add((!counted).into(), payload.len());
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
        self.tables.video().map(|(pid, _)| pid).or(self.guessed_pid)
    }

    fn codec(&self) -> Option<Codec> {
        self.forced.or(self.tables.video().and_then(|(_, codec)| codec))
    }

    /// The video in a packet, and whether it starts a frame. Scrambled video counts, and is not read.
    fn accept<'a>(&mut self, packet: &'a [u8; PACKET]) -> Option<(bool, &'a [u8])> {
        let (pid, starts) = (u16::from_be_bytes([packet[1] & 0x1f, packet[2]]), packet[1] & 0x40 != 0);
        let (is_damaged, is_scrambled) = (packet[1] & 0x80 != 0, packet[3] & 0xc0 != 0);
        let payload = match packet[3] >> 4 & 3 {
            1 if !is_damaged => &packet[4..],
            3 if !is_damaged => packet.get(5 + usize::from(packet[4])..)?,
            _ => return None,
        };
        if starts && self.pid().is_none() && matches!(payload, [0, 0, 1, 0xe0..=0xef, ..]) {
            self.guessed_pid = Some(pid);
        }
        if Some(pid) != self.pid() {
            self.tables.offer(pid, starts, payload);
            return None;
        }
        // A packet may be sent twice. After a lost one, the bytes that follow are not the header that was sought.
        let advance = self.counter.replace(packet[3] & 15).map_or(1, |old| packet[3].wrapping_sub(old) & 15);
        self.breaks += u64::from(advance > 1);
        if starts || advance != 1 {
            self.scanner = Scanner::new(!is_scrambled && (starts || advance == 0));
        }
        if !starts || is_scrambled {
            return Some((starts, payload));
        }
        if let [_, _, _, _, _, _, _, 0x80..=0xff, _, high, a, b, c, d, ..] = *payload {
            let time = u32::from(high >> 1) << 30
                | u32::from(u16::from_be_bytes([a, b]) >> 1) << 15
                | u32::from(u16::from_be_bytes([c, d]) >> 1);
            let later = self.shown.0.filter(|shown| (1..90_000).contains(&shown.wrapping_sub(time)));
            self.shown = (later.or(Some(time)), later.is_some());
        }
        let after_header = payload.get(8).and_then(|&len| payload.get(9 + usize::from(len)..));
        Some((true, after_header.unwrap_or_default()))
    }

    fn scan(&mut self, bytes: &[u8], framer: &mut Framer) {
        let Some(codec) = self.codec() else { return };
        let place = Place { is_reordered: self.shown.1, ..Place::default() };
        self.scanner.scan(bytes, &mut |unit| {
            codec
                .read_unit(unit, place, &mut self.memory)
                .into_iter()
                .for_each(|reading| framer.note(reading));
            !framer.has_picture()
        });
    }
}
