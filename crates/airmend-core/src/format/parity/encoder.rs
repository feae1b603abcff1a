//! Makes standard parity for one RTP stream.

use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::{Importance, Rtp, is_rtcp};

use super::grid::Grid;
use super::packet::{Sum, write_st2022, write_ulpfec};
use super::plan::{ParityPlan, Sizes};
use super::renumber::Renumberer;

use crate::config::{COLUMN_PORT, Format, Matrix, ROW_PORT, SenderConfig};
use crate::fec::LARGEST_PROTECTED;
use crate::format::rtcp::players::Players;
use crate::format::rtcp::{self, Item};
use crate::format::rtp::{RTP_HEADER, RtpHeader, set_sequence};
use crate::format::selector::{Selection, StreamSelector};
use crate::io::{Datagram, ECN_BITS};
use crate::link::model::{PathEstimate, PathEstimator, Reporter};
use crate::reason::Reason;
use crate::stats::SenderStats;
use crate::stream::MPEG_TS;
use crate::stream::outbound::history::MediaPacket;
use crate::stream::outbound::transmitter::Transmitter;
use crate::time::{Time, earliest, is_due, ms};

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
    /// With renumbering, it waits for the end of a frame, and until this time at most.
    held_until: Option<Time>,
}

impl Ready {
    fn push(&mut self, config: &SenderConfig, port: u16, write: impl FnOnce(&mut Vec<u8>, RtpHeader)) {
        if self.packets.len() < MAX_READY {
            let last = &mut self.sequences[usize::from(port == ROW_PORT)];
            *last = last.wrapping_add(1);
            let sequence = *last;
            let Self { timestamp, ssrc, .. } = *self;
            let payload_type = config.parity_payload_type();
            write(&mut self.bytes, RtpHeader { payload_type, sequence, timestamp, ssrc });
            self.packets.push((port, self.bytes.len()));
        }
    }
}

/// A group of RFC 5109. The starts of its packets are summed in two halves, and the rest all together.
#[derive(Debug, Default)]
struct Group {
    starts: Sum,
    rests: Sum,
    open: Option<OpenGroup>,
}

#[derive(Clone, Copy, Debug)]
struct OpenGroup {
    size: u8,
    importance: Importance,
    closes: Time,
}

#[derive(Debug, Default)]
pub(crate) struct ParityEncoder {
    selector: StreamSelector,
    next_sequence: u16,
    class: u8,
    players: Players,
    /// The packets of the selected stream so far.
    covered: u64,
    /// The loss that the radio or the player showed when the latest media packet came.
    measured_loss: Option<f64>,
    /// When the first media packet came, and how many have.
    seen: Option<(Time, u32)>,
    sizes: Sizes,
    grid: Option<Grid>,
    group: Group,
    ready: Ready,
    renumberer: Renumberer,
}

impl ParityEncoder {
    pub fn matrix(&self) -> Option<Matrix> {
        self.grid.as_ref().map(|grid| grid.matrix)
    }

    /// Passes a player's report on to the estimator. Returns whether it is about the selected stream.
    pub fn on_rtcp(&mut self, now: Time, compound: &[u8], estimator: &mut PathEstimator) -> bool {
        let mut is_about_us = false;
        rtcp::read(compound, |item| {
            let Item::Reception { reporter: id, block } = item else { return };
            if Some(block.source) != self.selector.ssrc() {
                return;
            }
            is_about_us = true;
            estimator.on_heard(now, Reporter { id, is_agent: false }, None);
            let player = self.players.hear(id);
            player.on_block(&block, &(0..self.covered));
            if let Some(reception) = player.poll_reception(now, |_| Some(self.covered)) {
                estimator.on_reception(now, id, reception);
            }
        });
        estimator.update(now);
        is_about_us
    }

    /// Writes a datagram from the camera with the number that it has among the parity.
    pub fn renumber(&mut self, bytes: &[u8], packet: &mut Vec<u8>) {
        packet.clear();
        packet.extend_from_slice(bytes);
        if let Some(rtp) = Rtp::parse(bytes) {
            set_sequence(packet, self.renumberer.for_media(rtp.ssrc(), rtp.sequence()));
        }
    }

    pub fn measured_loss(&self) -> Option<f64> {
        self.measured_loss
    }

    pub fn reason(&self, config: &SenderConfig, path: &PathEstimate) -> Reason {
        match self.selector.ssrc() {
            Some(_) => ParityPlan::new(self.measured_loss, config, path.queue).reason(config),
            None => Reason::NoRtp,
        }
    }

    pub fn on_media(
        &mut self,
        packet: &MediaPacket<'_>,
        config: &SenderConfig,
        path: &PathEstimate,
        stats: &mut SenderStats,
    ) {
        let MediaPacket { at: now, datagram, label, .. } = *packet;
        let rtp = Rtp::parse(datagram.bytes).filter(|_| datagram.bytes.len() <= LARGEST_PROTECTED);
        let selection = rtp.map(|rtp| self.selector.select(now, &rtp, datagram.bytes.len()));
        let (Some(rtp), Some(Selection::Same | Selection::New)) = (rtp, selection) else {
            if !is_rtcp(datagram.bytes) {
                stats.not_rtp += 1;
            }
            return;
        };
        let is_new_stream = selection == Some(Selection::New);
        if is_new_stream && let Some(grid) = &mut self.grid {
            grid.restart();
        }
        if is_new_stream || rtp.sequence() != self.next_sequence {
            // A group's mask is written as one run, so it cannot span a break.
            self.close_group(config, stats);
        }
        self.covered += 1;
        self.next_sequence = rtp.sequence().wrapping_add(1);
        self.class = datagram.class & !ECN_BITS;
        self.ready.timestamp = rtp.timestamp();
        self.ready.ssrc = rtp.ssrc();
        self.sizes.add(datagram.bytes.len() + config.header_bytes());
        let counted = path.attempt_loss.map(|_| path.measured_loss);
        self.measured_loss = counted.into_iter().chain(path.peak_loss).reduce(f64::max);

        let plan = ParityPlan::new(self.measured_loss, config, path.queue);
        if config.format == Format::St2022 {
            return self.add_to_matrix(now, datagram.bytes, plan, config, stats);
        }
        if self.group.open.is_some_and(|open| open.importance != label.importance) {
            self.close_group(config, stats);
        }
        if self.group.open.is_none()
            && let Some(size) = plan.group(config, self.sizes, label.importance)
        {
            self.group.open =
                Some(OpenGroup { size, importance: label.importance, closes: now + config.latency / 2 });
        }
        self.add_to_group(datagram.bytes, config, stats);
        if config.renumber && !self.ready.packets.is_empty() {
            // A player takes lost parity for lost media, and gives up a frame that has a gap in it. MPEG-TS marks none.
            let is_between_frames = rtp.marker() || rtp.payload_type() == MPEG_TS;
            let latest = self.ready.held_until.unwrap_or(now + config.latency / 2);
            self.ready.held_until = Some(if is_between_frames { now } else { latest });
        }
    }

    fn add_to_matrix(
        &mut self,
        now: Time,
        rtp: &[u8],
        plan: ParityPlan,
        config: &SenderConfig,
        stats: &mut SenderStats,
    ) {
        let (since, count) = self.seen.get_or_insert((now, 0));
        *count = count.saturating_add(1);
        let fitted = || {
            (now - *since >= WARM_UP)
                .then(|| plan.matrix(config, self.sizes, f64::from(*count) / (now - *since).as_secs_f64()))
        };
        if self.grid.is_none() {
            self.grid = config.matrix.or_else(fitted).map(Grid::new);
        }
        let Some(grid) = &mut self.grid else { return };
        let directions = plan.directions(config, self.sizes, grid.matrix);
        // The matrix is sized to leave this much of the budget.
        let column_due = directions.columns.then(|| now + config.latency / 5);
        if let Some(row) = grid.add(rtp, column_due).filter(|_| directions.rows) {
            self.ready.push(config, ROW_PORT, |packet, header| write_st2022(packet, header, row, None));
        }
        if grid.is_full() {
            stats.blocks += 1;
        }
        self.send_columns(now, config);
    }

    fn send_columns(&mut self, now: Time, config: &SenderConfig) {
        let Some(grid) = &mut self.grid else { return };
        let step = Some(grid.matrix.columns);
        for column in grid.take_columns(now) {
            self.ready.push(config, COLUMN_PORT, |packet, header| write_st2022(packet, header, column, step));
        }
    }

    fn add_to_group(&mut self, rtp: &[u8], config: &SenderConfig, stats: &mut SenderStats) {
        let Group { starts, rests, open: Some(OpenGroup { size, .. }) } = &mut self.group else { return };
        let (start, rest) = rtp[RTP_HEADER..].split_at(config.ulp_start.min(rtp.len() - RTP_HEADER));
        // The first half is sent only now, so that a group which closes early still has starts for its last packet.
        if starts.count == size.div_ceil(2) && config.ulp_start > 0 && rests.count == starts.count {
            self.ready.push(config, COLUMN_PORT, |packet, header| write_ulpfec(packet, header, &[starts]));
            starts.count = 0;
        }
        starts.add(rtp, start);
        starts.bytes.resize(config.ulp_start, 0);
        rests.add(rtp, rest);
        if rests.count == *size {
            self.close_group(config, stats);
        }
    }

    fn close_group(&mut self, config: &SenderConfig, stats: &mut SenderStats) {
        let Group { starts, rests, open } = &mut self.group;
        if open.take().is_some() {
            let levels = [&*starts, &*rests];
            let levels = &levels[usize::from(config.ulp_start == 0)..];
            self.ready.push(config, COLUMN_PORT, |packet, header| write_ulpfec(packet, header, levels));
            starts.count = 0;
            rests.count = 0;
            stats.blocks += 1;
        }
    }

    /// Has the next poll send the columns that wait.
    pub fn finish(&mut self) {
        if let Some(grid) = &mut self.grid {
            grid.hurry();
        }
        self.ready.held_until = self.ready.held_until.map(|_| Time::ZERO);
    }

    pub fn deadline(&self) -> Option<Time> {
        let own = self.group.open.map(|open| open.closes).or_else(|| self.grid.as_ref()?.deadline());
        earliest([own, self.ready.held_until])
    }

    /// Sends each parity packet that is due.
    pub fn poll(&mut self, now: Time, config: &SenderConfig, transmitter: &mut Transmitter) {
        if is_due(self.deadline(), now) {
            self.close_group(config, &mut transmitter.stats);
            self.send_columns(now, config);
            self.ready.held_until = None;
        }
        if self.ready.held_until.is_some() {
            return;
        }
        let class = config.marks.repair.map_or(self.class, |dscp| dscp << 2);
        let mut start = 0;
        for (port_offset, end) in self.ready.packets.drain(..) {
            let bytes = &mut self.ready.bytes[core::mem::replace(&mut start, end)..end];
            if !transmitter.admit_parity(bytes.len()) {
                continue;
            }
            if config.renumber
                && let Some(rtp) = Rtp::parse(bytes)
            {
                let sequence = self.renumberer.for_parity(rtp.ssrc());
                set_sequence(bytes, sequence);
            }
            let port_offset = if config.renumber { 0 } else { port_offset };
            transmitter.send_parity(port_offset, Datagram { bytes, class }, config.mtu);
        }
        self.ready.bytes.clear();
    }
}
