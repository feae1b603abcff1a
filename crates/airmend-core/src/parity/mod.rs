//! Standard parity for RTP, for peers that run no agent: SMPTE 2022-1, and RFC 5109's uneven level protection.

mod decoder;
mod encoder;
mod packet;
mod plan;
mod rtcp;

use core::fmt;
use core::time::Duration;

use airmend_media::Rtp;

pub(crate) use self::decoder::ParityDecoder;
pub(crate) use self::encoder::ParityEncoder;
use crate::Time;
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

    /// The standard has row parity only for these.
    fn has_rows(self) -> bool {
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

/// Another stream takes over after this much silence of the present one, or this many packets in a row.
const TAKEOVER: (Duration, u32) = (ms(200), 16);

/// Picks the one RTP stream on a port that parity speaks of. Both ends go by the same rule.
#[derive(Debug, Default)]
struct Follower {
    /// Its SSRC, and when it was last heard.
    present: Option<(u32, Time)>,
    /// The latest other SSRC, and its packets since.
    rival: (u32, u32),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kinship {
    Same,
    New,
    Other,
}

impl Follower {
    fn follow(&mut self, now: Time, rtp: &Rtp<'_>) -> Kinship {
        let ssrc = rtp.ssrc();
        self.rival = (ssrc, if self.rival.0 == ssrc { self.rival.1.saturating_add(1) } else { 1 });
        let kinship = match self.present {
            Some((present, _)) if present == ssrc => Kinship::Same,
            Some((_, heard)) if now - heard < TAKEOVER.0 && self.rival.1 < TAKEOVER.1 => {
                return Kinship::Other;
            }
            _ => Kinship::New,
        };
        self.present = Some((ssrc, now));
        kinship
    }
}
