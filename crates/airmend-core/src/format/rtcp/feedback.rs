//! Feedback in RTCP, for a sender that is no agent or is told to read it.

use alloc::vec::Vec;
use core::time::Duration;

use super::{self as rtcp, AGENT_TOOL, CompoundWriter, Echo, Item, ReportBlock, Stage};

use crate::ring::ORIGIN;
use crate::stream::inbound::context::Context;
use crate::stream::inbound::nack::Bitmap;
use crate::stream::inbound::reorder::ReorderBuffer;
use crate::stream::inbound::slot::{Slot, SlotState};
use crate::time::{Time, earliest, is_due, ms};
use crate::wire::StreamId;

/// RIST wants reports at most 100 ms apart, and a policy's estimate is made for the same.
const REPORT_INTERVAL: Duration = ms(90);

/// A report has the run lengths of no more than the newest this many packets, so that it fits the smallest MTU.
const MAX_REPORTED: u64 = 1000;

/// Only an agent says where its stream ends. So after a pause of more than a frame the next number is asked for, this many
/// times and this far apart, if a loss has come within the memory. A sender ignores a number that it has not sent.
const TAIL_TRIES: u8 = 3;
const TAIL_PAUSE: Duration = ms(60);
const LOSS_MEMORY: Duration = ms(10_000);

/// What has been said of one stream.
#[derive(Debug)]
struct Reported {
    source: u32,
    /// One past the newest number that has been reported on.
    end: u64,
    lost: i32,
    fraction: u8,
}

#[derive(Debug)]
pub(crate) struct RtcpFeedback {
    writer: CompoundWriter,
    is_rist: bool,
    /// The SSRC and the time in a RIST sender's latest report, and when that came.
    sender_report: Option<(u32, u32, Time)>,
    echo: Option<Echo>,
    streams: Vec<Reported>,
    next_report: Time,
    /// Whether anything has come since the latest report.
    has_news: bool,
    last_nack: Option<Time>,
    /// When to ask for the next number, and how many times more.
    tail: Option<(Time, u8)>,
    arrivals: Vec<bool>,
}

impl RtcpFeedback {
    pub fn new(ssrc: u32, is_rist: bool) -> Self {
        Self {
            writer: CompoundWriter::new(ssrc),
            is_rist,
            sender_report: None,
            echo: None,
            streams: Vec::new(),
            next_report: Time::ZERO,
            has_news: false,
            last_nack: None,
            tail: None,
            arrivals: Vec::new(),
        }
    }

    /// `gets_probes` says that an agent is heard.
    pub fn on_media(&mut self, now: Time, gets_probes: bool) {
        self.has_news = true;
        let is_lossy = self.last_nack.is_some_and(|nack| now - nack < LOSS_MEMORY);
        self.tail = (is_lossy && !gets_probes).then_some((now + TAIL_PAUSE, TAIL_TRIES));
    }

    /// Takes a RIST sender's compound packet.
    pub fn on_rtcp(&mut self, now: Time, compound: &[u8]) {
        self.has_news = true;
        rtcp::read(compound, |item| match item {
            Item::SenderReport { source, ntp } => {
                self.sender_report = Some((source, rtcp::short_ntp(ntp), now))
            }
            Item::EchoRequest(echo) => {
                self.echo = Some(echo);
                self.next_report = now;
            }
            _ => {}
        });
    }

    pub fn deadline(&self) -> Option<Time> {
        earliest([self.has_news.then_some(self.next_report), self.tail.map(|(due, _)| due)])
    }

    /// Sends all that is due, in a compound packet for each stream.
    pub fn poll<'a>(&mut self, buffers: impl Iterator<Item = &'a mut ReorderBuffer>, context: &mut Context) {
        let now = context.now;
        let mut owes_report = self.has_news && now >= self.next_report;
        let is_reporting = owes_report;
        if is_reporting {
            self.has_news = false;
            self.next_report = now + REPORT_INTERVAL;
        }
        let asks_for_tail = is_due(self.tail.map(|(due, _)| due), now);
        if let Some((_, tries)) = self.tail.filter(|_| asks_for_tail) {
            self.tail = (tries > 1).then_some((now + TAIL_PAUSE, tries - 1));
        }
        self.streams.retain(|stream| context.rtp_streams.contains(&StreamId::rtp(0, stream.source)));

        for buffer in buffers {
            let mut bitmap = Bitmap::default();
            let nack = buffer.poll_nack(0, &mut bitmap, context).filter(|nack| !nack.bitmap.is_empty());
            // RTCP has no way to ask for other datagrams, but their timers must move on.
            let Some(source) = buffer.id.ssrc else { continue };
            let has_news = is_reporting && self.reported(source, buffer).end != buffer.next;
            if nack.is_none() && !asks_for_tail && !has_news {
                continue;
            }
            self.start_report(now, source, buffer, has_news);
            if let Some(nack) = nack {
                self.last_nack = Some(now);
                self.writer
                    .nack(source, nack.offsets().map(|offset| (u64::from(nack.first) + offset) as u16));
            } else if asks_for_tail {
                self.writer.nack(source, [buffer.front as u16].into_iter());
            }
            self.send(context);
            owes_report = false;
        }
        // A RIST sender holds its stream back until it has been answered.
        if owes_report && self.is_rist {
            self.writer.start_receiver_report(&[]);
            self.writer.describe(None);
            self.send(context);
        }
    }

    fn reported(&mut self, source: u32, buffer: &ReorderBuffer) -> &mut Reported {
        let index = self.streams.iter().position(|stream| stream.source == source).unwrap_or_else(|| {
            self.streams.push(Reported { source, end: buffer.slots.first(), lost: 0, fraction: 0 });
            self.streams.len() - 1
        });
        &mut self.streams[index]
    }

    /// With `counts_anew`, it tells of the packets whose turn has come since it last did.
    fn start_report(&mut self, now: Time, source: u32, buffer: &ReorderBuffer, counts_anew: bool) {
        // A packet that was never sent is no loss of the link's.
        let has_arrived = |slot: &Slot| slot.arrived.is_some() || slot.state == SlotState::NeverSent;
        let is_whole = |slot: &Slot| slot.state != SlotState::Skipped;
        let sender_report = self.sender_report.filter(|&(about, ..)| about == source);
        let reported = self.reported(source, buffer);
        let numbers = buffer.slots.clip(reported.end..buffer.next);
        if counts_anew {
            let lost = buffer.slots.range(numbers.clone()).filter(|(_, slot)| !is_whole(slot)).count();
            reported.end = buffer.next;
            reported.lost = reported.lost.wrapping_add(lost as i32);
            reported.fraction = (256 * lost / numbers.clone().count().max(1)).min(255) as u8;
        }
        let block = ReportBlock {
            source,
            fraction: reported.fraction,
            lost: reported.lost,
            highest: (buffer.front - 1).wrapping_sub(ORIGIN) as u32,
            last_report: sender_report.map_or(0, |(_, stamp, _)| stamp),
            report_age: sender_report.map_or(0, |(.., came)| rtcp::short_ntp(rtcp::ntp(now - came))),
        };
        self.writer.start_receiver_report(&[block]);
        self.writer.describe((!self.is_rist).then_some(AGENT_TOOL));
        if !counts_anew || self.is_rist {
            return;
        }
        let numbers = numbers.start.max(numbers.end - MAX_REPORTED)..numbers.end;
        for stage in [Stage::BeforeRepair, Stage::AfterRepair] {
            let is_there = if stage == Stage::BeforeRepair { has_arrived } else { is_whole };
            self.arrivals.clear();
            self.arrivals.extend(buffer.slots.range(numbers.clone()).map(|(_, slot)| is_there(slot)));
            self.writer.loss_runs(source, stage, numbers.start as u16, &self.arrivals);
        }
    }

    fn send(&mut self, context: &mut Context) {
        if let Some(request) = self.echo.take() {
            self.writer.echo_response(request);
        }
        context.send_feedback(self.writer.bytes());
    }
}
