//! What a sender does with feedback in RTCP: it answers NACKs with plain copies, and learns the loss.

use alloc::vec::Vec;
use core::time::Duration;

use super::Sender;
use crate::config::{Format, Scheme};
use crate::format::rtcp::players::{MAX_NUMBERS, Players};
use crate::format::rtcp::{self, AGENT_TOOL, Item};
use crate::io::Verdict;
use crate::ring::widen16;
use crate::stream::outbound::stream::FlowState;
use crate::time::{Time, ms};
use crate::wire::{Header, Report, Role, StreamId};

/// While an agent that gives our own feedback has been heard this recently, RTCP is from a player behind it.
const AGENT_MEMORY: Duration = ms(2000);

/// A player sees a loss only by a later packet. So once the stream has paused for longer than a frame, its newest packet
/// is sent again, this many times and this far apart, if a NACK has come within the memory.
const TAIL_COPIES: u8 = 2;
const TAIL_PAUSE: Duration = ms(60);
const NACK_MEMORY: Duration = ms(10_000);

#[derive(Debug, Default)]
pub(super) struct RtcpState {
    players: Players,
    agent_heard: Option<Time>,
    /// The latest NACK from anything but a `repair` agent, which gets probes.
    player_nacked: Option<Time>,
    tail: Option<TailCopies>,
    /// The numbers in the NACK being answered.
    nacked: Vec<u64>,
}

#[derive(Clone, Copy, Debug)]
struct TailCopies {
    stream: StreamId,
    due: Time,
    left: u8,
}

impl RtcpState {
    pub fn on_agent_heard(&mut self, now: Time) {
        self.agent_heard = Some(now);
    }

    pub fn on_media(&mut self, now: Time, stream: StreamId) {
        if stream != StreamId::Announced && self.player_nacked.is_some_and(|at| now - at < NACK_MEMORY) {
            self.tail = Some(TailCopies { stream, due: now + TAIL_PAUSE, left: TAIL_COPIES });
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.tail.map(|tail| tail.due)
    }

    /// The stream whose newest packet should be sent again now.
    pub fn poll_tail(&mut self, now: Time) -> Option<StreamId> {
        let tail = self.tail.take_if(|tail| tail.due <= now)?;
        self.tail =
            (tail.left > 1).then_some(TailCopies { due: now + TAIL_PAUSE, left: tail.left - 1, ..tail });
        Some(tail.stream)
    }
}

impl Sender {
    /// Takes a compound packet. A plain player's goes on to the camera.
    pub(super) fn on_rtcp(&mut self, now: Time, compound: &[u8]) -> Verdict {
        let is_rist = self.config.format == Format::Rist;
        let (Some(state), Some(reporter)) = (&mut self.rtcp, rtcp::writer_of(compound)) else {
            return Verdict::Forward;
        };
        if state.agent_heard.is_some_and(|heard| now - heard < AGENT_MEMORY) {
            return Verdict::Forward;
        }
        self.estimator.update(now);
        self.transmitter.advance(now);
        let player = state.players.hear(reporter);
        let mut is_agent = false;
        let mut is_about_us = false;
        let mut highest = None;
        let mut numbers_left = MAX_NUMBERS;
        rtcp::read(compound, |item| {
            let item = match (item, &self.rist) {
                (Item::BareNack(requests), Some(rist)) => Item::Nack { source: rist.ssrc(), requests },
                _ => item,
            };
            let source = match item {
                Item::Reception { block, .. } => block.source,
                Item::Nack { source, .. } | Item::LossRuns { source, .. } => source,
                Item::Tool(tool) => return is_agent = tool == AGENT_TOOL && !is_rist,
                Item::EchoRequest(echo) => {
                    return self
                        .rist
                        .iter_mut()
                        .for_each(|rist| rist.on_echo(now, echo, &mut self.transmitter));
                }
                Item::SenderReport { .. } | Item::BareNack(_) => return,
            };
            let source = if is_rist { source & !rtcp::RIST_RETRANSMISSION } else { source };
            let Some(stream) = self.streams.get_mut(StreamId::Rtp(source)) else { return };
            let end = stream.history().sent.end();
            is_about_us = true;
            match item {
                Item::Reception { block, .. } => {
                    // librist leaves the field at zero.
                    highest = (block.highest != 0).then(|| (source, widen16(block.highest as u16, end)));
                    if let Some((_, number)) = highest {
                        stream.on_highest(now, number, self.estimator.estimate());
                    }
                    player.on_block(&rtcp::ReportBlock { source, ..block }, end);
                }
                Item::LossRuns { stage, runs, .. } => player.on_runs(source, stage, runs, end),
                Item::Nack { requests, .. } => {
                    let numbers = requests.sequences().take(numbers_left).inspect(|_| numbers_left -= 1);
                    state.nacked.clear();
                    state.nacked.extend(numbers.map(|it| widen16(it, end)).filter(|&number| number < end));
                    player.on_nack(source, &state.nacked, end);
                    self.transmitter.stats.requests += 1;
                    if self.config.policy == Scheme::None || state.nacked.is_empty() {
                        return;
                    }
                    if !is_agent {
                        state.player_nacked = Some(now);
                    }
                    let path = self.estimator.estimate();
                    let flow = FlowState { now, config: &self.config, path, reserve: 0.0, starts: &[] };
                    let highest = highest.filter(|&(about, _)| about == source).map(|(_, number)| number);
                    stream.send_copies(
                        &flow,
                        &mut state.nacked,
                        highest,
                        &mut self.scratch,
                        &mut self.transmitter,
                    );
                }
                _ => {}
            }
        });
        if !is_about_us {
            return if is_rist { Verdict::Consumed } else { Verdict::Forward };
        }

        let end_of = |source| Some(self.streams.get(StreamId::Rtp(source))?.history().sent.end());
        if let Some((counter, counts)) = player.poll_report(now, end_of) {
            let header = Header { from: Role::Receiver, session: reporter, counter, stamp: 0, flow: None };
            let report = Report { latency: self.config.latency, ..counts };
            self.estimator.on_rtcp_report(now, &header, &report, is_agent);
        }
        if is_agent {
            self.session.on_report(reporter, false);
        }
        self.count_feedback(now, compound);
        if is_rist || is_agent { Verdict::Consumed } else { Verdict::Forward }
    }

    /// Sends what RTCP's own timers have made due.
    pub(super) fn run_rtcp_timers(&mut self, now: Time) {
        if let Some(rist) = &mut self.rist {
            rist.poll(now, &mut self.transmitter);
        }
        if let Some(id) = self.rtcp.as_mut().and_then(|state| state.poll_tail(now))
            && let Some(stream) = self.streams.get(id)
        {
            stream.repeat_newest(self.estimator.estimate(), &mut self.transmitter);
        }
    }
}
