//! The programme association and programme map tables (ISO/IEC 13818-1, section 2.4.4).

use arrayvec::ArrayVec;
use crc::{CRC_32_MPEG_2, Crc, NoTable};

use crate::Codec;

const MAX_SECTION: usize = 1024;

/// Of a multiplex with more programmes, only these are looked at.
const MAX_PROGRAMMES: usize = 32;

const CHECK: Crc<u32, NoTable> = Crc::<u32, NoTable>::new(&CRC_32_MPEG_2);

#[derive(Clone, Debug, Default)]
pub(super) struct Tables {
    /// Each programme's PMT PID, and whether that table has been seen.
    programmes: ArrayVec<(u16, bool), MAX_PROGRAMMES>,
    /// The programme number, PID and codec of the first video found.
    video: Option<(u16, u16, Option<Codec>)>,
    /// The section being gathered, and its PID.
    section: (Option<u16>, ArrayVec<u8, MAX_SECTION>),
}

fn thirteen_bits(high: u8, low: u8) -> u16 {
    u16::from_be_bytes([high & 0x1f, low])
}

fn twelve_bits(high: u8, low: u8) -> usize {
    u16::from_be_bytes([high & 0x0f, low]).into()
}

impl Tables {
    pub fn video(&self) -> Option<(u16, Option<Codec>)> {
        self.video.map(|(_, pid, codec)| (pid, codec))
    }

    pub fn are_complete(&self) -> bool {
        !self.programmes.is_empty() && self.programmes.iter().all(|&(_, seen)| seen)
    }

    pub fn offer(&mut self, pid: u16, starts: bool, payload: &[u8]) {
        if pid != 0 && self.programmes.iter().all(|&(map, _)| map != pid) {
            return;
        }
        if !starts {
            return self.gather(pid, payload);
        }
        let Some((tail, head)) =
            payload.split_first().and_then(|(&pointer, rest)| rest.split_at_checked(pointer.into()))
        else {
            return;
        };
        self.gather(pid, tail);
        self.section = (Some(pid), ArrayVec::new());
        self.gather(pid, head);
    }

    fn gather(&mut self, pid: u16, bytes: &[u8]) {
        let (owner, section) = &mut self.section;
        if *owner != Some(pid) {
            return;
        }
        section.extend(bytes.iter().copied().take(section.remaining_capacity()));
        let [_, high, low, ..] = section[..] else { return };
        let len = 3 + twelve_bits(high, low);
        if section.len() < len {
            return;
        }
        let (_, section) = core::mem::take(&mut self.section);
        // The CRC of a section that ends in its own CRC is zero. A table that is not yet in force is skipped.
        if let [table, _, _, high, low, version, _, _, ref body @ .., _, _, _, _] = section[..len]
            && version & 1 == 1
            && CHECK.checksum(&section[..len]) == 0
        {
            match table {
                0 if pid == 0 => self.read_association(body),
                2 => self.read_map(pid, u16::from_be_bytes([high, low]), body),
                _ => {}
            }
        }
    }

    fn read_association(&mut self, body: &[u8]) {
        // Programme 0 names the network table and is no programme.
        let entries =
            || body.as_chunks().0.iter().filter(|entry| !matches!(entry, [0, 0, _, _])).take(MAX_PROGRAMMES);
        let maps = || entries().map(|&[_, _, high, low]| thirteen_bits(high, low));
        if !maps().eq(self.programmes.iter().map(|&(map, _)| map)) {
            self.programmes = maps().map(|map| (map, false)).collect();
        }
        self.video.take_if(|(programme, ..)| entries().all(|entry| entry[..2] != programme.to_be_bytes()));
    }

    fn read_map(&mut self, pid: u16, programme: u16, body: &[u8]) {
        self.programmes.iter_mut().filter(|(map, _)| *map == pid).for_each(|(_, seen)| *seen = true);
        let [_, _, high, low, ref rest @ ..] = *body else { return };
        if self.video.is_some_and(|(followed, ..)| followed != programme) {
            return;
        }
        let mut streams = rest.get(twelve_bits(high, low)..).unwrap_or_default();
        while let [kind, pid_high, pid_low, high, low, ref rest @ ..] = *streams {
            let video = match kind {
                0x01 | 0x02 => Some(Some(Codec::Mpeg2)),
                0x10 => Some(Some(Codec::Mpeg4)),
                0x1b => Some(Some(Codec::H264)),
                0x24 => Some(Some(Codec::H265)),
                0x33 => Some(Some(Codec::H266)),
                // JPEG 2000, JPEG XS, AVS, Dirac and VC-1.
                0x21 | 0x32 | 0x42 | 0xd1 | 0xea => Some(None),
                _ => None,
            };
            if let Some(codec) = video {
                self.video = Some((programme, thirteen_bits(pid_high, pid_low), codec));
                return;
            }
            streams = rest.get(twelve_bits(high, low)..).unwrap_or_default();
        }
        self.video = None;
    }
}
