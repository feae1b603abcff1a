//! Standard parity for RTP, for peers that run no agent: SMPTE 2022-1, and RFC 5109's uneven level protection.

mod decoder;
mod encoder;
mod follower;
mod grid;
mod packet;
mod plan;
mod rtcp;

use core::fmt;

pub(crate) use self::decoder::ParityDecoder;
pub(crate) use self::encoder::ParityEncoder;

/// How repair is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Our own, for any UDP.
    #[default]
    Native,
    /// SMPTE 2022-1: columns on the stream's port + 2, and rows on + 4.
    St2022,
    /// RFC 5109, as a stream of its own on port + 2.
    Ulpfec,
}

impl Format {
    /// Every format.
    pub const ALL: &[Self] = &[Self::Native, Self::St2022, Self::Ulpfec];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        ["native", "st2022-1", "ulpfec"][self as usize]
    }

    /// Where its parity goes, relative to the stream's port.
    pub fn port_offsets(self) -> &'static [u16] {
        [&[][..], &[COLUMN_PORT, ROW_PORT], &[COLUMN_PORT]][self as usize]
    }

    /// The most bytes by which standard parity is longer than its sources.
    pub fn growth(self) -> usize {
        [0, 16, 18][self as usize]
    }
}

const COLUMN_PORT: u16 = 2;
const ROW_PORT: u16 = 4;

/// The shape of SMPTE 2022-1's matrix, which is filled row by row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Matrix {
    /// L: the packets in a row.
    pub columns: u8,
    /// D: the packets in a column.
    pub rows: u8,
}

impl Matrix {
    pub(crate) fn is_allowed(self) -> bool {
        (1..=20).contains(&self.columns) && (4..=20).contains(&self.rows) && self.packets() <= 100
    }

    /// Whether the standard allows row parity with it.
    pub fn has_rows(self) -> bool {
        self.columns >= 4
    }

    fn packets(self) -> usize {
        usize::from(self.columns) * usize::from(self.rows)
    }
}

impl fmt::Display for Matrix {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}x{}", self.columns, self.rows)
    }
}
