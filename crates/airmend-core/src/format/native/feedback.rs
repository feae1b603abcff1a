//! Writes reports and NACKs, within the limit on amplification.

use alloc::vec::Vec;

use crate::config::ReceiverConfig;
use crate::io::{Datagram, ECN_BITS, PeerAddr, TransmitKind};
use crate::stream::inbound::context::Context;
use crate::stream::inbound::reorder::ReorderBuffer;
use crate::time::Time;
use crate::wire::{Chunk, Framing, PacketWriter, Report, Role};

/// The most feedback, in IP bytes, that what came in can pay for in advance: about 150 NACKs.
const MAX_CREDIT: usize = 16_000;

#[derive(Debug)]
pub(crate) struct FeedbackWriter {
    writer: PacketWriter,
    /// Feedback never outweighs what came in, so a forged source address gains nothing.
    credit: usize,
    /// Feedback takes the class of the latest media packet.
    class: u8,
    /// Nothing until the sender's address is known.
    pub destination: Option<PeerAddr>,
    /// A buffer for the steps of arrivals.
    steps: Vec<u8>,
}

impl FeedbackWriter {
    pub fn new(session: u32, config: &ReceiverConfig) -> Self {
        let ReceiverConfig { flow, mtu, ipv6, .. } = *config;
        let framing = Framing { from: Role::Receiver, session, flow, key: config.key.clone(), mtu, ipv6 };
        Self { writer: PacketWriter::new(framing), credit: 0, class: 0, destination: None, steps: Vec::new() }
    }

    pub fn earn(&mut self, ip_bytes: usize) {
        self.credit = (self.credit + ip_bytes).min(MAX_CREDIT);
    }

    pub fn reset_credit(&mut self) {
        self.credit = 0;
    }

    pub fn set_class(&mut self, class: u8) {
        self.class = class & !ECN_BITS;
    }

    /// Adds a chunk to the packet being written, or to a new one. Past the credit it is dropped.
    pub fn send(&mut self, chunk: &Chunk<'_>, context: &mut Context) {
        if !self.writer.push(chunk, self.credit) {
            self.flush(context);
            _ = self.writer.push(chunk, self.credit);
        }
    }

    /// Adds a stream's latest arrivals, if the sender wants them.
    pub fn send_arrivals(&mut self, buffer: &mut ReorderBuffer, context: &mut Context) {
        let mut steps = core::mem::take(&mut self.steps);
        if context.nack.params.wants_arrivals
            && let Some(arrivals) = buffer.take_arrivals(context, &mut steps)
        {
            self.send(&Chunk::Arrivals(arrivals), context);
        }
        self.steps = steps;
    }

    /// Ends the packet being written.
    pub fn flush(&mut self, context: &mut Context) {
        let cost = self.writer.cost();
        let Some(bytes) = self.writer.finish(context.now) else { return };
        self.credit -= cost;
        transmit(Datagram { bytes, class: self.class }, self.destination, context);
    }

    /// Sends a compound packet, unless that is past the credit.
    pub fn send_rtcp(&mut self, bytes: &[u8], context: &mut Context) {
        if let Some(left) = self.credit.checked_sub(bytes.len() + context.ip_header) {
            self.credit = left;
            transmit(Datagram { bytes, class: self.class }, self.destination, context);
        }
    }

    /// A packet of one report. The caller answers for its amplification.
    pub fn write_alone(&mut self, now: Time, report: Report) -> &[u8] {
        self.writer.write(now, &[Chunk::Report(report)])
    }
}

fn transmit(feedback: Datagram<'_>, destination: Option<PeerAddr>, context: &mut Context) {
    context.accounting.stats.feedback_packets += 1;
    context.accounting.stats.feedback_bytes += (feedback.bytes.len() + context.ip_header) as u64;
    if destination.is_some() {
        context.output.push(TransmitKind::Feedback, destination, feedback);
    }
}
