//! The two formats on the wire. Both carry the exclusive or of RFC 2733's bit strings.

use alloc::vec::Vec;

use arrayvec::ArrayVec;

use crate::config::Matrix;
use crate::format::rtp::{RTP_HEADER, RtpHeader, sequence_of};

const ST2022_HEADER: usize = 16;
const ULP_HEADER: usize = 10;
const LEVEL_HEADER: usize = 4;

/// All the headers of a packet of RFC 5109 with one level.
pub const ULP_HEADERS: usize = RTP_HEADER + ULP_HEADER + LEVEL_HEADER;

/// The most packets under one sum: RFC 5109's long mask.
pub const MAX_MEMBERS: usize = 48;
const MAX_LEVELS: usize = 4;

/// The header fields that parity covers, in RFC 5109's order: P, X and CC; M and PT; the timestamp; the length.
pub type Fields = [u8; 8];

pub fn fields_of(rtp: &[u8]) -> Fields {
    let [high, low] = ((rtp.len() - RTP_HEADER) as u16).to_be_bytes();
    [rtp[0] & 0x3f, rtp[1], rtp[4], rtp[5], rtp[6], rtp[7], high, low]
}

pub fn xor(sum: &mut [u8], bytes: &[u8]) {
    for (sum, byte) in sum.iter_mut().zip(bytes) {
        *sum ^= byte;
    }
}

/// Parity in the making, over packets that follow each other at a fixed step.
#[derive(Clone, Debug, Default)]
pub struct Sum {
    pub first: u16,
    pub count: u8,
    pub fields: Fields,
    pub bytes: Vec<u8>,
}

impl Sum {
    /// Adds a packet, and of what follows its fixed header the part `body`.
    pub fn add(&mut self, rtp: &[u8], body: &[u8]) {
        if self.count == 0 {
            self.first = sequence_of(rtp);
            self.fields = Fields::default();
            self.bytes.clear();
        }
        self.count += 1;
        self.bytes.resize(self.bytes.len().max(body.len()), 0);
        xor(&mut self.fields, &fields_of(rtp));
        xor(&mut self.bytes, body);
    }
}

/// Writes a column, whose packets lie `step` apart, or without one a row.
pub fn write_st2022(packet: &mut Vec<u8>, header: RtpHeader, sum: &Sum, step: Option<u8>) {
    let [flags, kind, t0, t1, t2, t3, high, low] = sum.fields;
    RtpHeader { ssrc: 0, ..header }.write(packet, [flags, kind & 0x80]);
    packet.extend(sum.first.to_be_bytes());
    packet.extend([high, low, 0x80 | kind, 0, 0, 0, t0, t1, t2, t3]);
    packet.extend([if step.is_none() { 0x40 } else { 0 }, step.unwrap_or(1), sum.count, 0]);
    packet.extend(&sum.bytes);
}

/// Writes levels over runs of at most 16 packets in all. The last level starts first.
pub fn write_ulpfec(packet: &mut Vec<u8>, header: RtpHeader, levels: &[&Sum]) {
    let fields = levels[0].fields;
    let base = levels[levels.len() - 1].first;
    header.write(packet, [0, 0]);
    packet.extend(fields[..2].iter().chain(&base.to_be_bytes()).chain(&fields[2..]));
    for level in levels {
        let mask = (u16::MAX << (16 - level.count)) >> level.first.wrapping_sub(base);
        packet.extend((level.bytes.len() as u16).to_be_bytes());
        packet.extend(mask.to_be_bytes());
        packet.extend(&level.bytes);
    }
}

/// One equation in a parity packet.
pub struct Level<'a> {
    pub base: u16,
    /// How far after the base each packet under it lies.
    pub members: ArrayVec<u8, MAX_MEMBERS>,
    /// Only the first level covers the header.
    pub fields: Option<Fields>,
    /// Where its bytes start, after the fixed header.
    pub offset: usize,
    pub bytes: &'a [u8],
}

pub type Levels<'a> = ArrayVec<Level<'a>, MAX_LEVELS>;

/// Nothing for a packet that is malformed, or beyond the standard's limits.
pub fn parse_st2022(packet: &[u8]) -> Option<Levels<'_>> {
    // The flags in the RTP header are parity too, so they announce no CSRCs or extension.
    let (rtp, rest) = packet.split_first_chunk::<RTP_HEADER>()?;
    let (header, bytes) = rest.split_first_chunk::<ST2022_HEADER>()?;
    let [b0, b1, high, low, kind, 0, 0, 0, t0, t1, t2, t3, direction, step, count, _] = *header else {
        return None;
    };
    let is_allowed = match direction {
        0x40 => step == 1 && (1..=20).contains(&count),
        0 => Matrix { columns: step, rows: count }.is_allowed(),
        _ => false,
    };
    (rtp[0] >> 6 == 2 && kind & 0x80 != 0 && is_allowed).then(|| {
        let fields = Some([rtp[0] & 0x3f, rtp[1] & 0x80 | kind & 0x7f, t0, t1, t2, t3, high, low]);
        let members = (0..count).map(|place| place * step).collect();
        [Level { base: u16::from_be_bytes([b0, b1]), members, fields, offset: 0, bytes }]
            .into_iter()
            .collect()
    })
}

/// The same for RFC 5109. Levels past the fourth are left out.
pub fn parse_ulpfec(packet: &[u8]) -> Option<Levels<'_>> {
    let (header, mut rest) =
        airmend_media::Rtp::parse(packet)?.payload().split_first_chunk::<ULP_HEADER>()?;
    let [flags, kind, b0, b1, t0, t1, t2, t3, high, low] = *header;
    let mask_bytes = if flags & 0x40 == 0 { 2 } else { 6 };
    let mut levels = Levels::new();
    let mut offset = 0;
    while !rest.is_empty() && !levels.is_full() {
        let (length, after) = rest.split_first_chunk()?;
        let (mask, after) = after.split_at_checked(mask_bytes)?;
        let (bytes, after) = after.split_at_checked(u16::from_be_bytes(*length).into())?;
        let members: ArrayVec<_, _> = (0..8 * mask_bytes as u8)
            .filter(|bit| mask[usize::from(bit / 8)] << (bit % 8) & 0x80 != 0)
            .collect();
        members.first()?;
        let fields = levels.is_empty().then_some([flags & 0x3f, kind, t0, t1, t2, t3, high, low]);
        levels.push(Level { base: u16::from_be_bytes([b0, b1]), members, fields, offset, bytes });
        rest = after;
        offset += bytes.len();
    }
    (!levels.is_empty()).then_some(levels)
}
