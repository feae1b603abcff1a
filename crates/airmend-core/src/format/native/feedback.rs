//! Writes a receiver's reports, arrival times and NACKs.

use alloc::vec::Vec;

use super::receiver_session::ReceiverSession;
use crate::config::ReceiverConfig;
use crate::stream::inbound::channels::Channels;
use crate::stream::inbound::context::Context;
use crate::stream::inbound::nack::Bitmap;
use crate::stream::inbound::reorder::ReorderBuffer;
use crate::time::{Time, is_due};
use crate::wire::{Chunk, Delivery, Framing, PacketWriter, Report, Role};

/// From this many packets on, an answer takes long enough for the state of the queue to matter.
const LARGE_NACK: usize = 8;

#[derive(Debug)]
pub(crate) struct FeedbackWriter {
    pub writer: PacketWriter,
    /// A buffer for the steps of arrivals.
    steps: Vec<u8>,
}

impl FeedbackWriter {
    pub fn new(session: u32, config: &ReceiverConfig) -> Self {
        let ReceiverConfig { flow, mtu, ipv6, .. } = *config;
        let framing = Framing { from: Role::Receiver, session, flow, key: config.key.clone(), mtu, ipv6 };
        Self { writer: PacketWriter::new(framing), steps: Vec::new() }
    }

    /// Writes all that is due.
    pub fn poll(&mut self, session: &mut ReceiverSession, streams: &mut Channels, context: &mut Context) {
        let is_reporting = is_due(session.deadline(), context.now);
        if is_reporting {
            self.send_report(session, streams, context);
        }
        let has_nacked = self.send_nacks(session.newest_counter(), streams, context);
        // A report that rides on a NACK saves a packet, and a wake-up at each end.
        if has_nacked && !is_reporting && session.may_report_early(context.now) {
            self.send_report(session, streams, context);
        }
        self.flush(context);
    }

    /// A packet of one report, for a stranger.
    pub fn write_alone(&mut self, now: Time, report: Report) -> &[u8] {
        self.writer.write(now, &[Chunk::Report(report)])
    }

    fn send_report(&mut self, session: &mut ReceiverSession, streams: &mut Channels, context: &mut Context) {
        let report = session.report(context.now, context.accounting.tally.counts(), &mut context.rng);
        let stats = &context.accounting.stats;
        let bytes = (stats.received_bytes + stats.added_bytes) as u32;
        let reordering =
            streams.buffers().map(|buffer| buffer.nacks.reordering(context.now)).max().unwrap_or_default();
        self.send(&Chunk::Report(report), context);
        self.send(
            &Chunk::Delivery(Delivery {
                wait: context.own_wait,
                large: context.output.large,
                reordering,
                bytes,
            }),
            context,
        );
        for buffer in streams.buffers() {
            self.send_arrivals(buffer, context);
        }
        // The members of a group have troubles of their own, which would only take its airtime.
        for index in (0..).take_while(|_| report.heard != 0) {
            let Some(notice) = context.watch.incidents.tell(context.now, index) else { break };
            if !context.nack.params.group {
                self.send(&Chunk::Incident(notice), context);
            }
        }
    }

    /// Returns whether any was due. `seen` is the counter of the sender's newest packet.
    fn send_nacks(&mut self, seen: u32, streams: &mut Channels, context: &mut Context) -> bool {
        let mut has_nacked = false;
        for buffer in streams.buffers() {
            let mut bitmap = Bitmap::default();
            let Some(nack) = buffer.poll_nack(seen, &mut bitmap, context) else { continue };
            // Arrivals go ahead of a large NACK, so that its answer is planned from the queue as it is now.
            if nack.offsets().count() >= LARGE_NACK {
                self.send_arrivals(buffer, context);
            }
            self.send(&Chunk::Nack(nack), context);
            has_nacked = true;
        }
        has_nacked
    }

    /// Adds a stream's latest arrivals, if the sender wants them.
    fn send_arrivals(&mut self, buffer: &mut ReorderBuffer, context: &mut Context) {
        let mut steps = core::mem::take(&mut self.steps);
        if context.nack.params.wants_arrivals
            && let Some(arrivals) = buffer.take_arrivals(context, &mut steps)
        {
            self.send(&Chunk::Arrivals(arrivals), context);
        }
        self.steps = steps;
    }

    /// Adds a chunk to the packet being written, or to a new one.
    fn send(&mut self, chunk: &Chunk<'_>, context: &mut Context) {
        if !self.writer.push(chunk, usize::MAX) {
            self.flush(context);
            _ = self.writer.push(chunk, usize::MAX);
        }
    }

    fn flush(&mut self, context: &mut Context) {
        if let Some(packet) = self.writer.finish(context.now) {
            context.send_feedback(packet);
        }
    }
}
