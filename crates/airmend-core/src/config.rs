//! The settings of an agent, and their limits.

use core::net::SocketAddr;
use core::ops::RangeInclusive;
use core::time::Duration;

use airmend_gf::{MAX_WINDOW, ROWS};
use airmend_media::Hints;

use crate::time::ms;
use crate::window::MAX_STRIDE;
use crate::{Format, Key, Matrix, Scheme};

pub(crate) const LATENCIES: RangeInclusive<Duration> = ms(1)..=ms(5000);

pub(crate) const SMALLEST_MTU: usize = 576;

/// How our packets travel, relative to the sources.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Path {
    /// To one receiver, on the sources' own port. Nothing is sent until the receiver has spoken.
    #[default]
    Shared,
    /// To one receiver, on a port that the player does not read.
    Beside,
    /// To a multicast group, on a port that the players do not read.
    Group,
}

/// The DSCP value for each kind of packet. Where there is none, a source keeps its own, and repair takes the sources'.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Marks {
    /// For key frames.
    pub key: Option<u8>,
    /// For reference frames, and for all that is not known to be video.
    pub reference: Option<u8>,
    /// For disposable frames.
    pub disposable: Option<u8>,
    /// For our own packets.
    pub repair: Option<u8>,
}

/// The settings of a [`Sender`](crate::Sender) or a [`Receiver`](crate::Receiver). Start from the default.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// The most delay that repair may add. The shorter of the two agents' budgets holds.
    pub latency: Duration,
    /// What decides on repair.
    pub policy: Scheme,
    /// How repair is written. A standard format goes by its own rules, not by the policy.
    pub format: Format,
    /// The matrix of SMPTE 2022-1. Without it, one is chosen from the packet rate, the budget and the loss.
    pub matrix: Option<Matrix>,
    /// The bytes at the start of each packet to which RFC 5109 gives a stronger level. With 0 there is one level.
    pub ulp_start: usize,
    /// The RTP payload type of standard parity, if not the usual one.
    pub parity_type: Option<u8>,
    /// The least loss to protect against. With it, repair is sent even if no receiver speaks.
    pub assume_loss: Option<f64>,
    /// The least mean length of a run of losses to protect against, in packets.
    pub assume_burst: f64,
    /// The cap on our IP bytes, as a share of the sources' IP bytes.
    pub max_overhead: f64,
    /// Sources in a block, for the policies that use blocks of one size.
    pub block: Option<usize>,
    /// Repair packets for each block, for the policies that fix the number.
    pub repair: usize,
    /// How many blocks are woven together.
    pub interleave: usize,
    /// Multiplies the repair for I, P and B frames, in the policies that use blocks.
    pub unequal: [f64; 3],
    /// Whether sources are delayed to the TCP-friendly rate, by no more than the budget.
    pub pace: bool,
    /// The traffic classes to set.
    pub marks: Marks,
    /// Authenticates our packets.
    pub key: Option<Key>,
    /// The queue length, in packets, from which repair is cut back.
    pub queue_low: usize,
    /// The queue length, in packets, from which no repair is sent.
    pub queue_high: usize,
    /// The most attempts that the radio makes for a packet, if it has such a limit.
    pub attempts: Option<u32>,
    /// The largest IP packet that the path carries whole.
    pub mtu: usize,
    /// Whether the path is IPv6, whose header is longer.
    pub ipv6: bool,
    /// What the user says about the codec, in place of detection.
    pub hints: Hints,
    /// How our packets travel.
    pub path: Path,
    /// The flow's source and destination, where several flows share a repair port. Our packets then name it.
    pub flow: Option<(SocketAddr, SocketAddr)>,
}

impl Default for Config {
    /// The code size and queue thresholds are those of Lin, Shieh and Hwang.
    fn default() -> Self {
        Self {
            latency: ms(100),
            policy: Scheme::default(),
            format: Format::Native,
            matrix: None,
            ulp_start: 64,
            parity_type: None,
            assume_loss: None,
            assume_burst: 1.0,
            max_overhead: 1.0,
            block: None,
            repair: 3,
            interleave: 1,
            unequal: [1.0; 3],
            pace: false,
            marks: Marks::default(),
            key: None,
            queue_low: 25,
            queue_high: 40,
            attempts: None,
            mtu: 1500,
            ipv6: false,
            hints: Hints::default(),
            path: Path::Shared,
            flow: None,
        }
    }
}

/// A setting that is out of its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{setting} must be {allowed}")]
#[non_exhaustive]
pub struct ConfigError {
    /// The setting, spelt as its flag is, without the dashes in front.
    pub setting: &'static str,
    /// What it may be.
    pub allowed: &'static str,
}

impl Config {
    /// Checks every setting against its limits.
    pub fn check(&self) -> Result<(), ConfigError> {
        let Marks { key, reference, disposable, repair } = self.marks;
        let rules = [
            ("latency", "from 1ms to 5s", LATENCIES.contains(&self.latency)),
            (
                "assume-loss",
                "from 0% to 90%",
                self.assume_loss.is_none_or(|loss| (0.0..=0.9).contains(&loss)),
            ),
            ("assume-burst", "from 1 to 1000 packets", (1.0..=1000.0).contains(&self.assume_burst)),
            ("max-overhead", "from 0% to 10000%", (0.0..=100.0).contains(&self.max_overhead)),
            ("block", "from 1 to 128 packets", self.block.is_none_or(|k| (1..=MAX_WINDOW).contains(&k))),
            ("repair", "from 0 to 128 packets", self.repair <= ROWS),
            ("interleave", "from 1 to 64", (1..=MAX_STRIDE).contains(&self.interleave)),
            (
                "unequal",
                "three weights from 0 to 16",
                self.unequal.iter().all(|weight| (0.0..=16.0).contains(weight)),
            ),
            (
                "dscp",
                "from 0 to 63",
                [key, reference, disposable, repair].into_iter().flatten().all(|dscp| dscp < 64),
            ),
            (
                "matrix",
                "LxD, with L from 1 to 20, D from 4 to 20, and at most 100 in all",
                self.matrix.is_none_or(Matrix::is_allowed),
            ),
            (
                "matrix",
                "given with --format st2022-1",
                self.matrix.is_none() || self.format == Format::St2022,
            ),
            ("ulp-start", "at most 1000 bytes", self.ulp_start <= 1000),
            ("parity-type", "from 96 to 127", self.parity_type.is_none_or(|kind| (96..128).contains(&kind))),
            (
                "format",
                "native for a key, for pacing or shedding, and for marking sources",
                self.format == Format::Native || self.key.is_none() && !self.alters_sources(),
            ),
            ("queue-low", "below queue-high", self.queue_low < self.queue_high),
            ("attempts", "from 1 to 64", self.attempts.is_none_or(|attempts| (1..=64).contains(&attempts))),
            ("mtu", "from 576 to 65535 bytes", (SMALLEST_MTU..=65535).contains(&self.mtu)),
        ];
        match rules.into_iter().find(|&(_, _, kept)| !kept) {
            Some((setting, allowed, _)) => Err(ConfigError { setting, allowed }),
            None => Ok(()),
        }
    }

    /// Whether sources must be handed to [`Sender::take_source`](crate::Sender::take_source), to be marked, shed or paced.
    pub fn alters_sources(&self) -> bool {
        self.pace
            || self.policy.rationer().is_some()
            || Marks { repair: None, ..self.marks } != Marks::default()
    }

    /// The RTP payload type of standard parity.
    pub fn parity_payload_type(&self) -> u8 {
        self.parity_type.unwrap_or(if self.format == Format::St2022 { 96 } else { 127 })
    }

    /// The bytes of IP and UDP header on each datagram.
    pub(crate) fn header_bytes(&self) -> usize {
        if self.ipv6 { 48 } else { 28 }
    }
}
