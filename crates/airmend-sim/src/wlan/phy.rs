//! How long frames take on the air, by the timings of IEEE 802.11.

use std::time::Duration;

/// The MAC header, the LLC header and the checksum.
const MAC_BYTES: usize = 36;
const ACK_BYTES: usize = 14;
const BLOCK_ACK_BYTES: usize = 32;
const LONG_BLOCK_ACK_BYTES: usize = 56;

/// Linux's drivers keep an aggregate's time on the air within this.
const AGGREGATE_SECONDS: f64 = 0.004;

/// What one transmission may hold: the block acknowledgement's window, and bytes as they are framed.
#[derive(Clone, Copy, Debug)]
pub(super) struct AggregateLimit {
    pub frames: usize,
    pub bytes: f64,
}

impl AggregateLimit {
    pub const ONE_FRAME: Self = Self { frames: 1, bytes: f64::INFINITY };
}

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
    /// Wi-Fi 5: wider channels, and longer aggregates.
    Ac,
    /// Wi-Fi 6, to one station at a time: longer symbols, and a window of 256 frames.
    Ax,
}

impl Phy {
    /// Its usual rate for data, in bits a second.
    pub fn usual_rate(self) -> f64 {
        match self {
            Self::B => 11e6,
            Self::G => 54e6,
            // Two spatial streams in 20 MHz, with the short guard interval.
            Self::N => 144.4e6,
            // Two spatial streams in 80 MHz, with the shortest guard interval and the densest modulation.
            Self::Ac => 866.7e6,
            Self::Ax => 1201e6,
        }
    }

    /// Its usual rate for multicast.
    pub(crate) fn basic_rate(self) -> f64 {
        match self {
            Self::B => 2e6,
            _ => 6e6,
        }
    }

    pub(super) fn fastest_rate(self) -> f64 {
        match self {
            Self::B | Self::G => self.usual_rate(),
            Self::N => 600e6,
            Self::Ac => 6933.3e6,
            Self::Ax => 9607.8e6,
        }
    }

    /// The receive window of a TCP download, in segments. It is 64 KiB where that fills the radio, and else is scaled.
    pub(super) fn download_window(self) -> f64 {
        if matches!(self, Self::Ac | Self::Ax) { 4096.0 } else { 64.0 }
    }

    pub(super) fn aggregate_limit(self, rate: f64) -> AggregateLimit {
        let (frames, bytes): (_, f64) = match self {
            Self::B | Self::G => return AggregateLimit::ONE_FRAME,
            Self::N => (64, 65_535.0),
            Self::Ac => (64, 1_048_575.0),
            Self::Ax => (256, 6_500_631.0),
        };
        AggregateLimit { frames, bytes: bytes.min(AGGREGATE_SECONDS * rate / 8.0) }
    }

    pub(super) fn slot(self) -> Duration {
        match self {
            Self::B => Duration::from_micros(20),
            _ => Duration::from_micros(9),
        }
    }

    pub(super) fn sifs(self) -> Duration {
        match self {
            Self::B | Self::G => Duration::from_micros(10),
            _ => Duration::from_micros(16),
        }
    }

    /// The smallest contention window, in slots.
    pub(super) fn min_window(self) -> u32 {
        match self {
            Self::B => 32,
            _ => 16,
        }
    }

    /// The bytes that an IP packet takes in a frame. In an aggregate it has a delimiter, and padding.
    pub(super) fn framed(self, ip_bytes: usize) -> usize {
        match self {
            Self::B | Self::G => ip_bytes + MAC_BYTES,
            _ => (ip_bytes + MAC_BYTES + 4).next_multiple_of(4),
        }
    }

    /// One transmission, with its preamble.
    pub(super) fn airtime(self, bytes: usize, rate: f64) -> Duration {
        let bits = 8.0 * bytes as f64;
        // A frame has 22 bits of service and tail, and fills whole OFDM symbols of this many microseconds.
        let symbols = |micros: f64| micros * ((bits + 22.0) / (rate * (micros * 1e-6))).ceil();
        let micros = match self {
            Self::B => 192.0 + (bits * 1e6 / rate).ceil(),
            // 20 µs of preamble, and 6 µs of signal extension.
            Self::G => 26.0 + symbols(4.0),
            Self::N => 36.0 + symbols(4.0),
            // These preambles train two spatial streams.
            Self::Ac => 44.0 + symbols(4.0),
            Self::Ax => 52.0 + symbols(13.6),
        };
        Duration::from_micros(micros as u64)
    }

    /// The same at a basic rate, as multicast and acknowledgements go.
    pub(super) fn basic_airtime(self, bytes: usize, rate: f64) -> Duration {
        match self {
            // 802.11a, which is g without the signal extension.
            Self::Ac | Self::Ax => Self::G.airtime(bytes, rate) - Duration::from_micros(6),
            _ => self.airtime(bytes, rate),
        }
    }

    /// From the end of a unicast frame to the end of its acknowledgement.
    pub(super) fn acknowledgement(self, rate: f64) -> Duration {
        self.sifs()
            + match self {
                Self::B => Self::B.airtime(ACK_BYTES, rate.min(2e6)),
                Self::G => Self::G.airtime(ACK_BYTES, rate.min(24e6)),
                Self::N => Self::G.airtime(BLOCK_ACK_BYTES, rate.min(24e6)),
                Self::Ac => self.basic_airtime(BLOCK_ACK_BYTES, rate.min(24e6)),
                Self::Ax => self.basic_airtime(LONG_BLOCK_ACK_BYTES, rate.min(24e6)),
            }
    }
}
