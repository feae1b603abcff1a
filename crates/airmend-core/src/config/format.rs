//! How repair is written: in our own format, or as standard parity for peers that run no agent.

use core::fmt;
use core::net::SocketAddr;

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
        match self {
            Self::Native => "native",
            Self::St2022 => "st2022-1",
            Self::Ulpfec => "ulpfec",
        }
    }

    /// Where its parity goes, relative to the stream's port.
    pub fn port_offsets(self) -> &'static [u16] {
        match self {
            Self::Native => &[],
            Self::St2022 => &[COLUMN_PORT, ROW_PORT],
            Self::Ulpfec => &[COLUMN_PORT],
        }
    }

    /// Where the parity of a stream to `media` goes, or `None` for each port that has no room above the stream's.
    pub fn parity_addresses(self, media: SocketAddr) -> impl Iterator<Item = Option<SocketAddr>> {
        self.port_offsets().iter().map(move |&offset| {
            let mut parity = media;
            parity.set_port(media.port().checked_add(offset).filter(|_| media.port() != 0)?);
            Some(parity)
        })
    }

    /// The most bytes by which standard parity is longer than its media packets.
    pub fn growth(self) -> usize {
        match self {
            Self::Native => 0,
            Self::St2022 => 16,
            Self::Ulpfec => 18,
        }
    }

    /// The RTP payload type of its parity, unless the user gives another.
    pub(crate) fn default_payload_type(self) -> u8 {
        if self == Self::St2022 { 96 } else { 127 }
    }
}

pub(crate) const COLUMN_PORT: u16 = 2;
pub(crate) const ROW_PORT: u16 = 4;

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

    pub(crate) fn packets(self) -> usize {
        usize::from(self.columns) * usize::from(self.rows)
    }
}

impl fmt::Display for Matrix {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}x{}", self.columns, self.rows)
    }
}
