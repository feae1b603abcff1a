//! Makes standard parity for one RTP stream.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::{Importance, Rtp, is_rtcp};
use libm::exp2;

use super::packet::{Envelope, RTP_HEADER, Sum, write_st2022, write_ulpfec};
use super::plan::{Outlook, Sizes};
use super::{COLUMN_PORT, Follower, Format, Kinship, Matrix, ROW_PORT, rtcp};
use crate::time::ms;
use crate::{Config, Datagram, LARGEST_PROTECTED, Reason, SenderStats, Signals, Time};

/// The packet rate is watched for this long before a matrix is chosen.
const WARM_UP: Duration = ms(300);

/// A player may report what is lost after parity, so a low figure proves little, and a high one is kept for long.
const HALF_LIFE_SECONDS: f64 = 20.0;

/// The most parity packets that wait for a poll.
const MAX_READY: usize = 1024;

/// Parity that waits to be sent.
#[derive(Debug, Default)]
struct Ready {
    bytes: Vec<u8>,
    /// Each packet's port offset, and where it ends.
    packets: Vec<(u16, usize)>,
    /// The last sequence number on each of the two ports.
    sequences: [u16; 2],
    timestamp: u32,
    ssrc: u32,
}

impl Ready {
    fn push(&mut self, config: &Config, port: u16, write: impl FnOnce(&mut Vec<u8>, Envelope)) {
        if self.packets.len() < MAX_READY {
            let sequence = &mut self.sequences[usize::from(port == ROW_PORT)];
            *sequence = sequence.wrapping_add(1);
            let (payload_type, timestamp, ssrc) = (config.parity_payload_type(), self.timestamp, self.ssrc);
            write(&mut self.bytes, Envelope { payload_type, sequence: *sequence, timestamp, ssrc });
            self.packets.push((port, self.bytes.len()));
        }
    }
}

/// A group of RFC 5109. The starts of its packets are summed in two halves, and the rest all together.
#[derive(Debug, Default)]
struct Group {
    starts: Sum,
    rests: Sum,
    /// Its size, its frames' importance, and when it must close.
    open: Option<(u8, Importance, Time)>,
}

#[derive(Debug, Default)]
pub struct ParityEncoder {
    follower: Follower,
    next_sequence: u16,
    class: u8,
    /// The worst loss that a player has reported of late, and when.
    reported: Option<(f64, Time)>,
    /// The loss that the radio or the player showed when the latest source came.
    measured_loss: Option<f64>,
    /// When the first source came, and how many have.
    seen: Option<(Time, u32)>,
    sizes: Sizes,
    matrix: Option<Matrix>,
    row: Sum,
    columns: Vec<Sum>,
    group: Group,
    ready: Ready,
}

impl ParityEncoder {
    pub fn matrix(&self) -> Option<Matrix> {
        self.matrix
    }

    /// The loss by the player's reports, if there are any.
    fn reported_loss(&self, now: Time) -> Option<f64> {
        self.reported.map(|(loss, at)| loss * exp2(-(now - at).as_secs_f64() / HALF_LIFE_SECONDS))
    }

    pub fn on_rtcp(&mut self, now: Time, packet: &[u8]) -> bool {
        let loss = self.follower.present.and_then(|(ssrc, _)| rtcp::reported_loss(packet, ssrc));
        self.reported =
            loss.map(|loss| (loss.max(self.reported_loss(now).unwrap_or(0.0)), now)).or(self.reported);
        loss.is_some()
    }

    pub fn measured_loss(&self) -> Option<f64> {
        self.measured_loss
    }

    pub fn reason(&self, config: &Config, signals: &Signals) -> Reason {
        match self.follower.present {
            Some(_) => Outlook::new(self.measured_loss, config, signals.queue).reason(config),
            None => Reason::NoRtp,
        }
    }

    pub fn on_source(
        &mut self,
        now: Time,
        source: Datagram<'_>,
        importance: Importance,
        config: &Config,
        signals: &Signals,
        stats: &mut SenderStats,
    ) {
        let rtp = Rtp::parse(source.bytes).filter(|_| source.bytes.len() <= LARGEST_PROTECTED);
        let followed = rtp.map(|rtp| (rtp, self.follower.follow(now, &rtp)));
        let Some((rtp, kinship)) = followed.filter(|(_, kinship)| *kinship != Kinship::Other) else {
            return stats.not_rtp += u64::from(!is_rtcp(source.bytes));
        };
        if kinship == Kinship::New || rtp.sequence() != self.next_sequence {
            // A sum names its packets by a first number and a step, so it cannot span a break.
            self.close_group(config, stats);
            self.columns.iter_mut().chain([&mut self.row]).for_each(|sum| sum.count = 0);
        }
        (self.next_sequence, self.class) =
            (rtp.sequence().wrapping_add(1), source.class & !crate::source::ECN_BITS);
        (self.ready.timestamp, self.ready.ssrc) = (rtp.timestamp(), rtp.ssrc());
        self.sizes.add(source.bytes.len() + config.header_bytes());
        let counted = signals.attempt_loss.map(|_| signals.measured_loss);
        self.measured_loss = counted.into_iter().chain(self.reported_loss(now)).reduce(f64::max);
        let outlook = Outlook::new(self.measured_loss, config, signals.queue);
        if config.format == Format::St2022 {
            self.add_to_matrix(now, source.bytes, outlook, config, stats);
        } else {
            if self.group.open.is_some_and(|(_, theirs, _)| theirs != importance) {
                self.close_group(config, stats);
            }
            let fresh = || {
                Some((outlook.group(config, self.sizes, importance)?, importance, now + config.latency / 2))
            };
            self.group.open = self.group.open.or_else(fresh);
            self.add_to_group(source.bytes, config, stats);
        }
    }

    fn add_to_matrix(
        &mut self,
        now: Time,
        rtp: &[u8],
        outlook: Outlook,
        config: &Config,
        stats: &mut SenderStats,
    ) {
        let (since, count) = self.seen.get_or_insert((now, 0));
        *count = count.saturating_add(1);
        let fitted = || {
            (now - *since >= WARM_UP)
                .then(|| outlook.matrix(config, self.sizes, f64::from(*count) / (now - *since).as_secs_f64()))
        };
        self.matrix = self.matrix.or(config.matrix).or_else(fitted);
        let Some(matrix) = self.matrix else { return };
        self.columns.resize_with(matrix.columns.into(), Sum::default);

        let [sends_columns, sends_rows] = outlook.directions(config, self.sizes, matrix);
        let column = &mut self.columns[usize::from(self.row.count)];
        let ways = [
            (&mut self.row, matrix.columns, sends_rows, ROW_PORT, None),
            (column, matrix.rows, sends_columns, COLUMN_PORT, Some(matrix.columns)),
        ];
        for (sum, size, sends, port, step) in ways {
            sum.add(rtp, &rtp[RTP_HEADER..]);
            if sum.count == size {
                if sends {
                    self.ready
                        .push(config, port, |packet, envelope| write_st2022(packet, envelope, sum, step));
                }
                sum.count = 0;
            }
        }
        stats.blocks += u64::from(self.row.count == 0 && self.columns[0].count == 0);
    }

    fn add_to_group(&mut self, rtp: &[u8], config: &Config, stats: &mut SenderStats) {
        let Group { starts, rests, open: Some((size, ..)) } = &mut self.group else { return };
        let (start, rest) = rtp[RTP_HEADER..].split_at(config.ulp_start.min(rtp.len() - RTP_HEADER));
        // The first half is sent only now, so that a group which closes early still has starts for its last packet.
        if starts.count == size.div_ceil(2) && config.ulp_start > 0 && rests.count == starts.count {
            self.ready
                .push(config, COLUMN_PORT, |packet, envelope| write_ulpfec(packet, envelope, &[starts]));
            starts.count = 0;
        }
        starts.add(rtp, start);
        starts.bytes.resize(config.ulp_start, 0);
        rests.add(rtp, rest);
        if rests.count == *size {
            self.close_group(config, stats);
        }
    }

    fn close_group(&mut self, config: &Config, stats: &mut SenderStats) {
        let Group { starts, rests, open } = &mut self.group;
        if open.take().is_some() {
            let levels = [&*starts, &*rests];
            let levels = &levels[usize::from(config.ulp_start == 0)..];
            self.ready.push(config, COLUMN_PORT, |packet, envelope| write_ulpfec(packet, envelope, levels));
            (starts.count, rests.count, stats.blocks) = (0, 0, stats.blocks + 1);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.group.open.map(|(.., due)| due)
    }

    /// Hands to `send` each parity packet that is due, with its port's offset.
    pub fn poll(
        &mut self,
        now: Time,
        config: &Config,
        stats: &mut SenderStats,
        mut send: impl FnMut(u16, Datagram<'_>, &mut SenderStats),
    ) {
        if self.deadline().is_some_and(|due| due <= now) {
            self.close_group(config, stats);
        }
        let (class, mut start) = (config.marks.repair.map_or(self.class, |dscp| dscp << 2), 0);
        for (port, end) in self.ready.packets.drain(..) {
            send(port, Datagram { bytes: &self.ready.bytes[start..end], class }, stats);
            start = end;
        }
        self.ready.bytes.clear();
    }
}
