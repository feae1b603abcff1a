//! The programme association and programme map tables (ISO/IEC 13818-1, section 2.4.4).

use arrayvec::ArrayVec;
use crc::{CRC_32_MPEG_2, Crc, NoTable};

use crate::codec::Codec;

/// The longest section of either table.
const MAX_SECTION: usize = 1024;

const PAT_PID: u16 = 0;
const PAT_TABLE_ID: u8 = 0;
const PMT_TABLE_ID: u8 = 2;

/// Of a multiplex with more programmes, only these are looked at.
const MAX_PROGRAMMES: usize = 32;
/// Of one with more videos, only these are.
const MAX_VIDEOS: usize = 16;

const CRC: Crc<u32, NoTable> = Crc::<u32, NoTable>::new(&CRC_32_MPEG_2);

#[derive(Clone, Copy, Debug)]
struct Programme {
    pmt_pid: u16,
    has_seen_pmt: bool,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct VideoStream {
    programme_number: u16,
    pub pid: u16,
    /// `None` for a codec whose headers cannot be read.
    pub codec: Option<Codec>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Tables {
    programmes: ArrayVec<Programme, MAX_PROGRAMMES>,
    /// In the order in which they were found.
    videos: ArrayVec<VideoStream, MAX_VIDEOS>,
    /// The section being gathered.
    section: ArrayVec<u8, MAX_SECTION>,
    section_pid: Option<u16>,
}

fn thirteen_bits(high: u8, low: u8) -> u16 {
    u16::from_be_bytes([high & 0x1f, low])
}

fn twelve_bits(high: u8, low: u8) -> usize {
    u16::from_be_bytes([high & 0x0f, low]).into()
}

impl Tables {
    pub fn videos(&self) -> &[VideoStream] {
        &self.videos
    }

    pub fn are_complete(&self) -> bool {
        !self.programmes.is_empty() && self.programmes.iter().all(|programme| programme.has_seen_pmt)
    }

    pub fn offer(&mut self, pid: u16, starts: bool, payload: &[u8]) {
        if pid != PAT_PID && self.programmes.iter().all(|programme| programme.pmt_pid != pid) {
            return;
        }
        if !starts {
            self.gather(pid, payload);
            return;
        }
        // The pointer field says where the previous section ends and the new one starts.
        let Some((tail, head)) =
            payload.split_first().and_then(|(&pointer, rest)| rest.split_at_checked(pointer.into()))
        else {
            return;
        };
        self.gather(pid, tail);
        self.section.clear();
        self.section_pid = Some(pid);
        self.gather(pid, head);
    }

    fn gather(&mut self, pid: u16, bytes: &[u8]) {
        if self.section_pid != Some(pid) {
            return;
        }
        let section = &mut self.section;
        section.extend(bytes.iter().copied().take(section.remaining_capacity()));
        let [_, high, low, ..] = section[..] else { return };
        let len = 3 + twelve_bits(high, low);
        if section.len() < len {
            return;
        }
        let section = core::mem::take(section);
        self.section_pid = None;
        // The CRC of a section that ends in its own CRC is zero. A table that is not yet in force is skipped.
        if let [table, _, _, high, low, version, _, _, ref body @ .., _, _, _, _] = section[..len]
            && version & 1 == 1
            && CRC.checksum(&section[..len]) == 0
        {
            match table {
                PAT_TABLE_ID if pid == PAT_PID => self.read_association(body),
                PMT_TABLE_ID => self.read_map(pid, u16::from_be_bytes([high, low]), body),
                _ => {}
            }
        }
    }

    fn read_association(&mut self, body: &[u8]) {
        // Programme 0 names the network table and is no programme.
        let entries =
            || body.as_chunks().0.iter().filter(|entry| !matches!(entry, [0, 0, _, _])).take(MAX_PROGRAMMES);
        let pmt_pids = || entries().map(|&[_, _, high, low]| thirteen_bits(high, low));
        if !pmt_pids().eq(self.programmes.iter().map(|programme| programme.pmt_pid)) {
            self.programmes = pmt_pids().map(|pmt_pid| Programme { pmt_pid, has_seen_pmt: false }).collect();
        }
        self.videos.retain(|video| entries().any(|entry| entry[..2] == video.programme_number.to_be_bytes()));
    }

    fn read_map(&mut self, pid: u16, programme_number: u16, body: &[u8]) {
        for programme in &mut self.programmes {
            if programme.pmt_pid == pid {
                programme.has_seen_pmt = true;
            }
        }
        let [_, _, high, low, ref rest @ ..] = *body else { return };
        // A programme's videos keep their place among the others'.
        let is_ours = |video: &VideoStream| video.programme_number == programme_number;
        let mut place = self.videos.iter().position(is_ours).unwrap_or(self.videos.len());
        self.videos.retain(|video| !is_ours(video));
        let mut streams = rest.get(twelve_bits(high, low)..).unwrap_or_default();
        while let [stream_type, pid_high, pid_low, high, low, ref rest @ ..] = *streams {
            let video = match stream_type {
                0x01 | 0x02 => Some(Some(Codec::Mpeg2)),
                0x10 => Some(Some(Codec::Mpeg4)),
                0x1b => Some(Some(Codec::H264)),
                0x24 => Some(Some(Codec::H265)),
                0x33 => Some(Some(Codec::H266)),
                // JPEG 2000, JPEG XS, AVS, Dirac and VC-1.
                0x21 | 0x32 | 0x42 | 0xd1 | 0xea => Some(None),
                _ => None,
            };
            let pid = thirteen_bits(pid_high, pid_low);
            // Programmes may share a video.
            if let Some(codec) = video.filter(|_| self.videos.iter().all(|known| known.pid != pid))
                && self.videos.try_insert(place, VideoStream { programme_number, pid, codec }).is_ok()
            {
                place += 1;
            }
            streams = rest.get(twelve_bits(high, low)..).unwrap_or_default();
        }
    }
}
