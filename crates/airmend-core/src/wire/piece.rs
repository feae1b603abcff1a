//! A datagram that is too large to be repaired whole crosses in pieces, each of which is media like any other.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use super::reader::Reader;

const MAGIC: [u8; 8] = *b"\npiece\x00\x01";

/// The largest payload of UDP, which is that of IPv6.
const LARGEST_DATAGRAM: usize = 65_527;

/// What a receiver can do with a datagram that does not fit one packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum LargeDatagrams {
    /// It gets them only whole.
    #[default]
    Whole,
    /// It is on an interface, and sees their IP fragments.
    Fragments,
    /// It is in the stream's way, and joins their pieces.
    Pieces,
}

/// Hands to `take` each piece of a datagram, with up to `size` of its bytes. `number` differs from one datagram to the next.
pub(crate) fn cut(datagram: &[u8], number: u32, size: usize, mut take: impl FnMut(&[u8])) {
    let count = datagram.len().div_ceil(size) as u8;
    let mut piece = Vec::new();
    for (index, bytes) in (0..count).zip(datagram.chunks(size)) {
        piece.clear();
        piece.extend(MAGIC.into_iter().chain(number.to_be_bytes()).chain([index, count]));
        piece.extend_from_slice(bytes);
        take(&piece);
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece<'a> {
    number: u32,
    index: u8,
    count: u8,
    bytes: &'a [u8],
}

impl<'a> Piece<'a> {
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let mut reader = Reader(datagram.strip_prefix(&MAGIC)?);
        let (number, [index, count]) = (reader.u32()?, reader.array()?);
        (index < count).then_some(Self { number, index, count, bytes: reader.0 })
    }
}

/// The pieces so far of one channel's latest datagram. They are delivered in order, so an earlier one is whole or lost.
#[derive(Debug, Default)]
pub(crate) struct Joiner {
    number: u32,
    pieces: BTreeMap<u8, Vec<u8>>,
    len: usize,
}

impl Joiner {
    /// Returns the datagram, once this piece completes it.
    pub fn add(&mut self, piece: Piece<'_>) -> Option<Vec<u8>> {
        if piece.number != self.number || self.len + piece.bytes.len() > LARGEST_DATAGRAM {
            *self = Self { number: piece.number, ..Self::default() };
        }
        if self.pieces.insert(piece.index, piece.bytes.into()).is_none() {
            self.len += piece.bytes.len();
        }
        self.pieces
            .keys()
            .copied()
            .eq(0..piece.count)
            .then(|| core::mem::take(self).pieces.into_values().flatten().collect())
    }
}
