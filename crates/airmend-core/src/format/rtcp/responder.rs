//! What a sender does with feedback in RTCP: it answers NACKs with plain copies, and learns the loss.

use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use super::backoff::{Backoff, Totals};
use super::players::{MAX_NUMBERS, Players};
use super::rist::RistSender;
use super::{AGENT_TOOL, Item, RIST_RETRANSMISSION, ReportBlock, Requests};
use crate::config::{Scheme, SenderConfig};
use crate::link::model::{PathEstimator, Reporter};
use crate::ring::widen16;
use crate::stream::outbound::stream::FlowState;
use crate::stream::outbound::streams::Streams;
use crate::stream::outbound::transmitter::Transmitter;
use crate::stream::sequence::Numbers;
use crate::time::{Time, ms};
use crate::wire::StreamId;

/// While an agent that gives our own feedback has been heard this recently, RTCP is from a player behind it.
const AGENT_MEMORY: Duration = ms(2000);

/// A player sees a loss only by a later packet. So once the stream has paused for longer than a frame, its newest packet
/// is sent again, this many times and this far apart, if a NACK has come within the memory.
const TAIL_COPIES: u8 = 2;
const TAIL_PAUSE: Duration = ms(60);
const NACK_MEMORY: Duration = ms(10_000);

/// The parts of a sender that feedback acts on.
pub(crate) struct SenderParts<'a> {
    pub config: &'a SenderConfig,
    pub estimator: &'a mut PathEstimator,
    pub streams: &'a mut Streams,
    pub transmitter: &'a mut Transmitter,
}

/// What is known of a compound packet, as far as it has been read.
struct Compound {
    now: Time,
    reporter: Reporter,
    is_about_us: bool,
    /// The stream of its latest reception report, and the newest number that has arrived of that.
    highest: Option<(u32, u64)>,
    numbers_left: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Responder {
    players: Players,
    agent_heard: Option<Time>,
    /// The latest NACK from anything but a `repair` agent, which gets probes.
    player_nacked: Option<Time>,
    tail: Option<TailCopies>,
    backoff: Backoff,
    /// The numbers in the NACK being answered.
    nacked: Vec<u64>,
    /// A buffer for a copy with RIST's mark.
    marked: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
struct TailCopies {
    stream: StreamId,
    due: Time,
    left: u8,
}

impl Responder {
    /// Whether it sends no copies for now, since the link has no room for them.
    pub fn is_backing_off(&self) -> bool {
        self.backoff.is_paused()
    }

    pub fn on_agent_heard(&mut self, now: Time) {
        self.agent_heard = Some(now);
    }

    pub fn on_media(&mut self, now: Time, stream: StreamId) {
        if !stream.is_announced() && self.player_nacked.is_some_and(|at| now - at < NACK_MEMORY) {
            self.tail = Some(TailCopies { stream, due: now + TAIL_PAUSE, left: TAIL_COPIES });
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.tail.map(|tail| tail.due)
    }

    /// Sends a stream's newest packet again, if that is due.
    pub fn poll(&mut self, now: Time, sender: &mut SenderParts<'_>) {
        let Some(tail) = self.tail.take_if(|tail| tail.due <= now) else { return };
        self.tail =
            (tail.left > 1).then_some(TailCopies { due: now + TAIL_PAUSE, left: tail.left - 1, ..tail });
        if let Some(stream) = sender.streams.get(tail.stream) {
            stream.repeat_newest(sender.estimator.estimate(), sender.transmitter);
        }
    }

    /// Takes a compound packet, and returns its writer if it is about our streams.
    pub fn on_rtcp(
        &mut self,
        now: Time,
        bytes: &[u8],
        mut rist: Option<&mut RistSender>,
        sender: &mut SenderParts<'_>,
    ) -> Option<Reporter> {
        let id = super::writer_of(bytes)?;
        if self.agent_heard.is_some_and(|heard| now - heard < AGENT_MEMORY) {
            return None;
        }
        sender.estimator.update(now);
        sender.transmitter.advance(now);

        let mut is_agent = false;
        super::read(bytes, |item| is_agent |= matches!(item, Item::Tool(AGENT_TOOL)) && rist.is_none());
        let reporter = Reporter { id, is_agent };
        let mut compound =
            Compound { now, reporter, is_about_us: false, highest: None, numbers_left: MAX_NUMBERS };
        // A RIST receiver may name a stream by the SSRC of its retransmissions.
        let ssrc_bits = if rist.is_some() { !RIST_RETRANSMISSION } else { u32::MAX };
        super::read(bytes, |item| match (item, &mut rist) {
            (Item::EchoRequest(echo), Some(rist)) => rist.on_echo(now, echo, sender.transmitter),
            (Item::BareNack(requests), Some(rist)) => {
                self.on_nack(rist.ssrc(), requests, &mut compound, sender)
            }
            (Item::Nack { source, requests }, _) => {
                self.on_nack(source & ssrc_bits, requests, &mut compound, sender)
            }
            (Item::Reception { block, .. }, _) => {
                self.on_block(
                    &ReportBlock { source: block.source & ssrc_bits, ..block },
                    &mut compound,
                    sender,
                );
            }
            (Item::LossRuns { source, stage, runs }, _) => {
                if let Some(sent) = compound.look_up(source & ssrc_bits, sender) {
                    self.players.hear(id).on_runs(source & ssrc_bits, stage, runs, &sent);
                }
            }
            _ => {}
        });
        if !compound.is_about_us {
            return None;
        }

        let end_of = |source| Some(sender.streams.get(StreamId::rtp(0, source))?.history.sent.end());
        if let Some(reception) = self.players.hear(id).poll_reception(now, end_of) {
            sender.estimator.on_reception(now, id, reception);
        }
        Some(reporter)
    }

    fn on_block(&mut self, block: &ReportBlock, compound: &mut Compound, sender: &mut SenderParts<'_>) {
        let Some(sent) = compound.look_up(block.source, sender) else { return };
        self.players.hear(compound.reporter.id).on_block(block, &sent);
        // librist leaves the field at zero.
        compound.highest =
            (block.highest != 0).then(|| (block.source, widen16(block.highest as u16, sent.end)));
        let bounds = compound.highest.and_then(|(source, highest)| {
            sender.streams.get(StreamId::rtp(0, source))?.bounds_from_highest(compound.now, highest)
        });
        if let Some(bounds) = bounds {
            sender.estimator.on_bounds(compound.now, compound.reporter.id, bounds);
        }
    }

    fn on_nack(
        &mut self,
        source: u32,
        requests: Requests<'_>,
        compound: &mut Compound,
        sender: &mut SenderParts<'_>,
    ) {
        let Some(sent) = compound.look_up(source, sender) else { return };
        let Compound { now, reporter, .. } = *compound;
        self.nacked.clear();
        self.nacked.extend(requests.sequences().take(compound.numbers_left).map(|it| widen16(it, sent.end)));
        compound.numbers_left -= self.nacked.len();
        self.nacked.retain(|&number| number < sent.end);
        self.players.hear(reporter.id).on_nack(source, &self.nacked, &sent);
        sender.transmitter.stats.requests += 1;

        let Some(stream) = sender.streams.get_mut(StreamId::rtp(0, source)) else { return };
        if sender.config.policy == Scheme::None || self.nacked.is_empty() {
            return;
        }
        if !reporter.is_agent {
            self.player_nacked = Some(now);
        }
        let highest = compound.highest.filter(|&(about, _)| about == source).map(|(_, number)| number);
        let stats = &sender.transmitter.stats;
        self.backoff.on_nack(
            now,
            Totals { media: stats.sources, copies: stats.resent },
            sender.estimator.estimate(),
        );
        let bounds = stream.bounds_from_nack(now, &self.nacked, sender.estimator.estimate());
        // A report beside the NACK has given closer bounds.
        if let Some(bounds) = bounds.filter(|_| highest.is_none()) {
            sender.estimator.on_bounds(now, reporter.id, bounds);
        }
        sender.estimator.update(now);
        let path = sender.estimator.estimate();
        let flow = FlowState { now, config: sender.config, path, reserve: 0.0, starts: &[] };
        if !self.backoff.is_paused() {
            stream.send_copies(&flow, &mut self.nacked, highest, &mut self.marked, sender.transmitter);
        }
    }
}

impl Compound {
    /// The recent numbers of the stream with this SSRC, if it is ours. The packet's writer is then one of our receivers.
    fn look_up(&mut self, source: u32, sender: &mut SenderParts<'_>) -> Option<Range<u64>> {
        let sent = sender.streams.get(StreamId::rtp(0, source))?.history.known();
        self.is_about_us = true;
        sender.estimator.on_heard(self.now, self.reporter, None);
        Some(sent)
    }
}
