//! How repair and feedback are written: in our own format, or in a standard one for peers that run no agent.

use core::fmt;
use core::net::SocketAddr;
use core::time::Duration;

use crate::time::ms;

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
    /// RIST's Simple Profile (VSF TR-06-1): RTP on an even port, and retransmission on request by RTCP on the next.
    Rist,
}

impl Format {
    /// Every format.
    pub const ALL: &[Self] = &[Self::Native, Self::St2022, Self::Ulpfec, Self::Rist];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::St2022 => "st2022-1",
            Self::Ulpfec => "ulpfec",
            Self::Rist => "rist",
        }
    }

    /// Whether it is standard parity.
    pub fn has_parity(self) -> bool {
        matches!(self, Self::St2022 | Self::Ulpfec)
    }

    /// The latency budget that suits it. A RIST sender may answer as seldom as every 50 ms, and expects to be given a second.
    pub fn usual_latency(self) -> Duration {
        if self == Self::Rist { ms(1000) } else { ms(100) }
    }

    /// Where its parity or its RTCP goes, relative to the stream's port.
    pub fn port_offsets(self) -> &'static [u16] {
        match self {
            Self::Native => &[],
            Self::St2022 => &[COLUMN_PORT, ROW_PORT],
            Self::Ulpfec => &[COLUMN_PORT],
            Self::Rist => &[1],
        }
    }

    /// Those addresses for a stream to `media`, or `None` for each port that has no room above the stream's.
    pub fn parity_addresses(self, media: SocketAddr) -> impl Iterator<Item = Option<SocketAddr>> {
        self.port_offsets().iter().map(move |&offset| {
            let mut parity = media;
            parity.set_port(media.port().checked_add(offset).filter(|_| media.port() != 0)?);
            Some(parity)
        })
    }

    /// The most bytes by which its packets are longer than the camera's.
    pub fn growth(self) -> usize {
        match self {
            Self::Native => 0,
            Self::St2022 => 16,
            Self::Ulpfec => 18,
            Self::Rist => 12,
        }
    }

    /// The RTP payload type of its parity, unless the user gives another.
    pub(crate) fn default_payload_type(self) -> u8 {
        if self == Self::St2022 { 96 } else { 127 }
    }
}

/// How a receiver tells of loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Feedback {
    /// In agent packets.
    #[default]
    Native,
    /// In RTCP: NACKs (RFC 4585) and loss run lengths (RFC 3611). A receiver writes these in place of its own feedback. A
    /// sender reads both kinds, and answers a NACK in RTCP with a plain copy.
    Rtcp,
}

impl Feedback {
    /// Every kind.
    pub const ALL: &[Self] = &[Self::Native, Self::Rtcp];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Native => "native",
            Self::Rtcp => "rtcp",
        }
    }

    /// Whether it is RTCP under this format. RIST has no other.
    pub(crate) fn is_rtcp(self, format: Format) -> bool {
        self == Self::Rtcp || format == Format::Rist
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
