//! The settings of a sender.

use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use airmend_gf::{MAX_WINDOW, ROWS};
use airmend_media::{Hints, Importance};

use super::format::{Feedback, Format, Matrix};
use super::limits::{self, ConfigError, require};
use super::priority::Priorities;
use super::scheme::Scheme;
use crate::fec::MAX_STRIDE;
use crate::io::{ECN_BITS, PathId, PathRole, header_bytes};
use crate::wire::{Key, MAX_CHANNELS, Secrecy};

/// How agent packets travel, relative to the media.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PathKind {
    /// To one receiver, on the media's own port. Nothing is sent until the receiver has spoken.
    #[default]
    Shared,
    /// To one receiver, on a port that the player does not read.
    Beside,
    /// To a multicast group, on a port that the players do not read.
    Group,
}

/// The DSCP value for each kind of packet. Where there is none, a media packet keeps its own, and repair takes the media's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Marks {
    /// For key frames.
    pub key: Option<u8>,
    /// For reference frames, and for all that is not known to be video.
    pub reference: Option<u8>,
    /// For disposable frames.
    pub disposable: Option<u8>,
    /// For FEC and retransmissions.
    pub repair: Option<u8>,
}

impl Marks {
    /// The traffic class with which a media packet leaves.
    pub(crate) fn class_for(&self, class: u8, importance: Importance) -> u8 {
        let mark = match importance {
            Importance::Key => self.key,
            Importance::Reference => self.reference,
            Importance::Disposable => self.disposable,
        };
        mark.map_or(class, |dscp| dscp << 2 | class & ECN_BITS)
    }
}

/// The bit rates that an encoder may be asked for, in bits a second of UDP payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BitrateRange {
    /// The least.
    pub min: u64,
    /// The most. Without it, a limit is lifted by asking for [`UNLIMITED`](Self::UNLIMITED).
    pub max: Option<u64>,
}

impl BitrateRange {
    /// More than any camera sends, so that it goes back to its own setting. What it has sent says nothing of that.
    pub const UNLIMITED: u64 = 1_000_000_000;
}

impl Default for BitrateRange {
    /// Below 100 kbit/s hardly any encoder still makes a picture.
    fn default() -> Self {
        Self { min: 100_000, max: None }
    }
}

/// The settings of a [`Sender`](crate::Sender). Start from the default.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct SenderConfig {
    /// The deadline that repair is planned to meet. The shorter of the two agents' holds.
    pub latency: Duration,
    /// Whether `latency` holds against a longer one at the other end even if it is the default. Any other value does.
    pub is_latency_given: bool,

    /// The longest that video is held behind a gap that later frames need and that can still be filled. Without it that is
    /// 1 s, or `latency` if that is not the default. With it, a stream that cannot be recognised counts as video.
    pub max_wait: Option<Duration>,
    /// What decides on repair.
    pub policy: Scheme,
    /// How repair is written. A standard format goes by its own rules, not by the policy.
    pub format: Format,
    /// Whether it also reads RTCP, and answers a plain player's NACKs.
    pub feedback: Feedback,
    /// Whether RFC 5109's parity goes among the media, on the same port and in one level. That renumbers the media.
    pub renumber: bool,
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
    /// The cap on the IP bytes that are added, as a share of the media's.
    pub max_overhead: f64,
    /// Media packets in a block, for the policies that use blocks of one size.
    pub block: Option<usize>,
    /// Repair packets for each block, for the policies that fix the number.
    pub repair: usize,
    /// How many blocks are interleaved.
    pub interleave: usize,
    /// Multiplies the repair for I, P and B frames, in the policies that use blocks.
    pub unequal: [f64; 3],
    /// Whether media packets are delayed to the TCP-friendly rate, by no more than the budget.
    pub pace: bool,
    /// Whether whole frames are dropped where the link cannot carry the stream, the least needed first.
    pub shed: bool,
    /// Set it if the encoder takes orders. The sender then has [events](crate::Event) for its rate and for key frames.
    pub encoder: Option<BitrateRange>,
    /// Which streams come first, where the cap or the link has no room for all.
    pub priorities: Priorities,
    /// The traffic classes to set.
    pub marks: Marks,
    /// Authenticates agent packets.
    pub key: Option<Key>,
    /// Whether all that crosses the link is encrypted. It needs a key.
    pub encrypt: bool,
    /// The roles of up to three further paths to the same receiver. The first has the [`PathId`] with index 1.
    pub further_paths: Vec<PathRole>,
    /// How many ports the flow carries, up to [`MAX_CHANNELS`]. With several, all goes in envelopes.
    pub channels: usize,
    /// Whether the receiver is told to send the player's replies so that they can be mended. They then come out of
    /// `poll_transmit`, as [`TransmitKind::Reply`](crate::TransmitKind::Reply).
    pub mends_replies: bool,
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
    /// How agent packets travel.
    pub path: PathKind,
    /// The flow's source and destination, where several flows share a repair port. Agent packets then name it.
    pub flow: Option<(SocketAddr, SocketAddr)>,
}

impl Default for SenderConfig {
    /// The code size and queue thresholds are those of Lin, Shieh and Hwang.
    fn default() -> Self {
        Self {
            latency: Format::Native.usual_latency(),
            is_latency_given: false,
            max_wait: None,
            policy: Scheme::default(),
            format: Format::Native,
            feedback: Feedback::Native,
            renumber: false,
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
            shed: false,
            encoder: None,
            priorities: Priorities::default(),
            marks: Marks::default(),
            key: None,
            encrypt: false,
            further_paths: Vec::new(),
            channels: 1,
            mends_replies: false,
            queue_low: 25,
            queue_high: 40,
            attempts: None,
            mtu: 1500,
            ipv6: false,
            hints: Hints::default(),
            path: PathKind::Shared,
            flow: None,
        }
    }
}

impl SenderConfig {
    /// Checks every setting against its limits.
    pub fn check(&self) -> Result<(), ConfigError> {
        limits::check_times(self.latency, self.max_wait)?;
        let assumed_loss = self.assume_loss.unwrap_or(0.0);
        require("assume-loss", "from 0% to 90%", (0.0..=0.9).contains(&assumed_loss))?;
        require("assume-burst", "from 1 to 1000 packets", (1.0..=1000.0).contains(&self.assume_burst))?;
        require("max-overhead", "from 0% to 10000%", (0.0..=100.0).contains(&self.max_overhead))?;
        require("block", "from 1 to 128 packets", self.block.is_none_or(|k| (1..=MAX_WINDOW).contains(&k)))?;
        require("repair", "from 0 to 128 packets", self.repair <= ROWS)?;
        require("interleave", "from 1 to 64", (1..=MAX_STRIDE).contains(&self.interleave))?;
        let has_sound_weights = self.unequal.iter().all(|weight| (0.0..=16.0).contains(weight));
        require("unequal", "three weights from 0 to 16", has_sound_weights)?;
        let Marks { key, reference, disposable, repair } = self.marks;
        require(
            "dscp",
            "from 0 to 63",
            [key, reference, disposable, repair].iter().all(|&dscp| dscp < Some(64)),
        )?;
        if let Some(matrix) = self.matrix {
            let allowed = "LxD, with L from 1 to 20, D from 4 to 20, and at most 100 in all";
            require("matrix", allowed, matrix.is_allowed())?;
            require("matrix", "given with --format st2022-1", self.format == Format::St2022)?;
        }
        require("renumber", "given with --format ulpfec", !self.renumber || self.format == Format::Ulpfec)?;
        require("ulp-start", "at most 1000 bytes", self.ulp_start <= 1000)?;
        limits::check_parity_type(self.parity_type)?;
        let has_own_queue = self.pace || self.policy.drops_frames();
        require(
            "shed",
            "given without --pace, and with a policy that drops no frames itself",
            !(self.shed && has_own_queue),
        )?;
        require("listen", "a range of at most 64 ports", (1..=MAX_CHANNELS).contains(&self.channels))?;
        limits::check_format(self.format, self.key.is_some() || self.holds_media() || self.has_tunnel())?;
        limits::check_feedback(self.feedback, self.format, self.key.is_some() || self.has_tunnel())?;
        limits::check_encryption(self.encrypt, self.key.is_some())?;
        require("path", "given at most 3 times", self.further_paths.len() < PathId::LIMIT)?;
        let is_group = self.path == PathKind::Group;
        require(
            "path",
            "given for one receiver, and not for a group",
            self.further_paths.is_empty() || !is_group,
        )?;
        if let Some(BitrateRange { min, max }) = self.encoder {
            require(
                "encoder",
                "given with the native format, whose reports show what the link carries",
                self.format == Format::Native,
            )?;
            require("min-bitrate", "from 1kbit to 10Gbit", (1000..=10_000_000_000).contains(&min))?;
            require(
                "max-bitrate",
                "from min-bitrate, which is 100kbit by default, to 10Gbit",
                max.is_none_or(|max| (min..=10_000_000_000).contains(&max)),
            )?;
        }
        require("queue-low", "below queue-high", self.queue_low < self.queue_high)?;
        require(
            "attempts",
            "from 1 to 64",
            self.attempts.is_none_or(|attempts| (1..=64).contains(&attempts)),
        )?;
        limits::check_mtu(self.mtu)
    }

    /// Whether the sender may keep media packets, to mark, shed or pace them. Otherwise it only needs to see them.
    pub fn holds_media(&self) -> bool {
        self.shed || self.holds_all_media()
    }

    /// Whether the media crosses the link in another form than the camera's, so that it cannot pass without the sender.
    pub fn rewrites_media(&self) -> bool {
        self.wraps_all() || self.renumber || self.format == Format::Rist
    }

    /// Whether it keeps each one, even on a link with room.
    pub(crate) fn holds_all_media(&self) -> bool {
        let marks_media = Marks { repair: None, ..self.marks } != Marks::default();
        marks_media || self.pace || self.policy.drops_frames()
    }

    /// The RTP payload type of standard parity.
    pub fn parity_payload_type(&self) -> u8 {
        self.parity_type.unwrap_or(self.format.default_payload_type())
    }

    /// Whether its packets may go in envelopes.
    pub(crate) fn has_tunnel(&self) -> bool {
        self.wraps_all() || !self.further_paths.is_empty()
    }

    /// Whether they all do.
    pub(crate) fn wraps_all(&self) -> bool {
        self.encrypt || self.channels > 1
    }

    pub(crate) fn secrecy(&self) -> Secrecy {
        Secrecy { key: self.key.clone(), encrypts: self.encrypt }
    }

    /// Whether less media is sent when the link slows down.
    pub(crate) fn adapts_media(&self) -> bool {
        self.shed || self.encoder.is_some()
    }

    pub(crate) fn header_bytes(&self) -> usize {
        header_bytes(self.ipv6)
    }
}
