//! The set of source symbols that one repair symbol combines.

use core::ops::Range;

use airmend_gf::MAX_WINDOW;

/// The most windows that can be interleaved.
pub(crate) const MAX_STRIDE: usize = 64;

/// The numbers `first`, `first + stride` and so on, `count` of them, less those in `skip`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Window {
    pub first: u64,
    pub count: u8,
    pub stride: u8,
    /// Bit `i` leaves out the `i`-th number.
    pub skip: u128,
}

/// One source symbol of a window.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Member {
    pub index: u8,
    pub number: u64,
    /// Its column of the Cauchy matrix.
    pub column: u8,
}

impl Window {
    /// Every `stride`-th number from `first` up to `end`. It must hold from 1 to 128 of them.
    pub fn interleaved(first: u64, end: u64, stride: usize) -> Self {
        let count = (end - first).div_ceil(stride as u64);
        debug_assert!((1..=MAX_WINDOW as u64).contains(&count) && stride <= MAX_STRIDE);
        Self { first, count: count as u8, stride: stride as u8, skip: 0 }
    }

    /// All of `numbers`, of which there must be from 1 to 128.
    pub fn contiguous(numbers: Range<u64>) -> Self {
        Self::interleaved(numbers.start, numbers.end, 1)
    }

    pub fn last(&self) -> u64 {
        self.first + u64::from(self.count - 1) * u64::from(self.stride)
    }

    /// A symbol keeps its column as a window slides past it, so overlapping windows form one Cauchy matrix.
    pub fn members(self) -> impl Iterator<Item = Member> {
        // Only the low 16 bits of an RTP number are the same at both ends.
        let first_column = (self.first as u16 / u16::from(self.stride)) as u8;
        (0..self.count).filter(move |index| self.skip >> index & 1 == 0).map(move |index| Member {
            index,
            number: self.first + u64::from(index) * u64::from(self.stride),
            column: first_column.wrapping_add(index),
        })
    }

    /// The same window without the numbers that fail `keep`, or nothing if none is left.
    pub fn retain(mut self, mut keep: impl FnMut(u64) -> bool) -> Option<Self> {
        for member in self.members().filter(|member| !keep(member.number)) {
            self.skip |= 1 << member.index;
        }
        self.members().next().map(|_| self)
    }
}
