//! How long frames take on the air, by the timings of IEEE 802.11.

use std::time::Duration;

/// The MAC header, the LLC header and the checksum.
const MAC_BYTES: usize = 36;
const ACK_BYTES: usize = 14;
const BLOCK_ACK_BYTES: usize = 32;

/// A generation of 802.11.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phy {
    /// Direct sequence, with the long preamble.
    B,
    /// OFDM, with short slots.
    G,
    /// OFDM with aggregation and block acknowledgements.
    N,
}

impl Phy {
    /// Its usual rate for data, in bits a second.
    pub fn usual_rate(self) -> f64 {
        match self {
            Self::B => 11e6,
            Self::G => 54e6,
            // Two spatial streams in 20 MHz, with the short guard interval.
            Self::N => 144.4e6,
        }
    }

    /// Its usual rate for multicast.
    pub fn basic_rate(self) -> f64 {
        match self {
            Self::B => 2e6,
            Self::G | Self::N => 6e6,
        }
    }

    pub(super) fn fastest_rate(self) -> f64 {
        match self {
            Self::B | Self::G => self.usual_rate(),
            Self::N => 600e6,
        }
    }

    pub(super) fn slot(self) -> Duration {
        match self {
            Self::B => Duration::from_micros(20),
            Self::G | Self::N => Duration::from_micros(9),
        }
    }

    pub(super) fn sifs(self) -> Duration {
        match self {
            Self::B | Self::G => Duration::from_micros(10),
            Self::N => Duration::from_micros(16),
        }
    }

    /// The smallest contention window, in slots.
    pub(super) fn min_window(self) -> u32 {
        match self {
            Self::B => 32,
            Self::G | Self::N => 16,
        }
    }

    /// The bytes that an IP packet takes in a frame. In an aggregate it has a delimiter, and padding.
    pub(super) fn framed(self, ip_bytes: usize) -> usize {
        if self == Self::N { (ip_bytes + MAC_BYTES + 4).next_multiple_of(4) } else { ip_bytes + MAC_BYTES }
    }

    /// One transmission, with its preamble.
    pub(super) fn airtime(self, bytes: usize, rate: f64) -> Duration {
        let bits = 8.0 * bytes as f64;
        // An OFDM symbol lasts 4 µs, and a frame has 22 bits of service and tail.
        let symbols = || 4.0 * ((bits + 22.0) / (rate * 4e-6)).ceil();
        let micros = match self {
            Self::B => 192.0 + (bits * 1e6 / rate).ceil(),
            // 20 µs of preamble, and 6 µs of signal extension.
            Self::G => 26.0 + symbols(),
            Self::N => 36.0 + symbols(),
        };
        Duration::from_micros(micros as u64)
    }

    /// From the end of a unicast frame to the end of its acknowledgement.
    pub(super) fn acknowledgement(self, rate: f64) -> Duration {
        self.sifs()
            + match self {
                Self::B => Self::B.airtime(ACK_BYTES, rate.min(2e6)),
                Self::G => Self::G.airtime(ACK_BYTES, rate.min(24e6)),
                Self::N => Self::G.airtime(BLOCK_ACK_BYTES, rate.min(24e6)),
            }
    }
}
