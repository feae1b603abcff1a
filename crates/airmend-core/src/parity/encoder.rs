//! Makes standard parity for one RTP stream.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::{Importance, Rtp, is_rtcp};

use super::follower::{Follower, Kinship};
use super::grid::Grid;
use super::packet::{Envelope, RTP_HEADER, Sum, write_st2022, write_ulpfec};
use super::plan::{Outlook, Sizes};
use super::rtcp::Reports;
use super::{COLUMN_PORT, Format, Matrix, ROW_PORT};
use crate::time::ms;
use crate::{Config, Datagram, LARGEST_PROTECTED, Reason, SenderStats, Signals, Time};

/// The packet rate is watched for this long before a matrix is chosen.
const WARM_UP: Duration = ms(300);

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
    reports: Reports,
    /// The loss that the radio or the player showed when the latest source came.
    measured_loss: Option<f64>,
    /// When the first source came, and how many have.
    seen: Option<(Time, u32)>,
    sizes: Sizes,
    grid: Option<Grid>,
    group: Group,
    ready: Ready,
}

impl ParityEncoder {
    pub fn matrix(&self) -> Option<Matrix> {
        self.grid.as_ref().map(|grid| grid.matrix)
    }

    pub fn on_rtcp(&mut self, now: Time, packet: &[u8]) -> bool {
        self.follower.ssrc().is_some_and(|ssrc| self.reports.hear(now, packet, ssrc))
    }

    pub fn measured_loss(&self) -> Option<f64> {
        self.measured_loss
    }

    pub fn reason(&self, config: &Config, signals: &Signals) -> Reason {
        match self.follower.ssrc() {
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
        let followed = rtp.map(|rtp| (rtp, self.follower.follow(now, &rtp, source.bytes.len())));
        let Some((rtp, kinship)) = followed.filter(|(_, kinship)| *kinship != Kinship::Other) else {
            return stats.not_rtp += u64::from(!is_rtcp(source.bytes));
        };
        if kinship == Kinship::New {
            self.grid.iter_mut().for_each(Grid::restart);
        }
        if kinship == Kinship::New || rtp.sequence() != self.next_sequence {
            // A group's mask is written as one run, so it cannot span a break.
            self.close_group(config, stats);
        }
        (self.next_sequence, self.class) =
            (rtp.sequence().wrapping_add(1), source.class & !crate::source::ECN_BITS);
        (self.ready.timestamp, self.ready.ssrc) = (rtp.timestamp(), rtp.ssrc());
        self.sizes.add(source.bytes.len() + config.header_bytes());
        let counted = signals.attempt_loss.map(|_| signals.measured_loss);
        self.measured_loss = counted.into_iter().chain(self.reports.loss(now)).reduce(f64::max);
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
        if self.grid.is_none() {
            self.grid = config.matrix.or_else(fitted).map(Grid::new);
        }
        let Some(grid) = &mut self.grid else { return };
        let [sends_columns, sends_rows] = outlook.directions(config, self.sizes, grid.matrix);
        // The matrix is sized to leave this much of the budget.
        let column_due = sends_columns.then(|| now + config.latency / 5);
        if let Some(row) = grid.add(rtp, column_due).filter(|_| sends_rows) {
            self.ready.push(config, ROW_PORT, |packet, envelope| write_st2022(packet, envelope, row, None));
        }
        stats.blocks += u64::from(grid.is_full());
        self.send_columns(now, config);
    }

    fn send_columns(&mut self, now: Time, config: &Config) {
        let Some(grid) = &mut self.grid else { return };
        let step = Some(grid.matrix.columns);
        for column in grid.take_columns(now) {
            self.ready
                .push(config, COLUMN_PORT, |packet, envelope| write_st2022(packet, envelope, column, step));
        }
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

    /// Has the next poll send the columns that wait.
    pub fn finish(&mut self) {
        self.grid.iter_mut().for_each(Grid::hurry);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.group.open.map(|(.., due)| due).or_else(|| self.grid.as_ref()?.deadline())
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
            self.send_columns(now, config);
        }
        let (class, mut start) = (config.marks.repair.map_or(self.class, |dscp| dscp << 2), 0);
        for (port, end) in self.ready.packets.drain(..) {
            send(port, Datagram { bytes: &self.ready.bytes[start..end], class }, stats);
            start = end;
        }
        self.ready.bytes.clear();
    }
}
