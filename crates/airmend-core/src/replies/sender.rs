//! Sends the player's replies, and repeats them.

use alloc::vec::Vec;
use core::time::Duration;

use super::ACK_SHARE;
use crate::io::Datagram;
use crate::link::tunnel::split;
use crate::ring::{ORIGIN, Ring, widen32};
use crate::stream::inbound::context::{Context, Upstream};
use crate::stream::outbound::token_bucket::TokenBucket;
use crate::time::{Time, earliest, is_due, ms};
use crate::wire::{Chunk, Data, Packet, PacketWriter, Part, Reply, ReplyAck};

/// The most parts that are kept for a repeat: 100 ms of 100 Mbit/s.
const MAX_UNACKED: u64 = 1024;
/// The bytes of a chunk beyond those of an envelope's frame, which [`split`] allows for.
const FURTHER_FIELDS: usize = 9;
/// For this long after a loss, a reply is repeated this often within the budget, even if its answer cannot be here yet.
const LOSS_MEMORY: Duration = ms(10_000);
const TRIES_IF_LOSSY: u32 = 5;

#[derive(Debug)]
struct Unacked {
    sent: Time,
    /// Nothing once it has been acknowledged.
    repeat_at: Option<Time>,
    class: u8,
    part: Part,
    bytes: Vec<u8>,
}

#[derive(Debug)]
pub(crate) struct ReplySender {
    session: u32,
    unacked: Ring<Unacked>,
    /// Repeats may add as many bytes as the replies have.
    bucket: TokenBucket,
    lossy_until: Time,
    deadline: Option<Time>,
}

impl ReplySender {
    pub fn new(session: u32) -> Self {
        let unacked = Ring::starting_at(ORIGIN);
        Self { session, unacked, bucket: TokenBucket::new(1.0), lossy_until: Time::ZERO, deadline: None }
    }

    pub fn send(&mut self, reply: Datagram<'_>, writer: &mut PacketWriter, context: &mut Context) {
        let repeat_at = Some(context.now + self.interval(context));
        self.deadline = earliest([self.deadline, repeat_at]);
        self.bucket.earn(context.now, reply.bytes.len() + writer.overhead());
        for (part, bytes) in split(reply.bytes, writer.capacity() - FURTHER_FIELDS) {
            self.unacked.forget_before((self.unacked.end() + 1).saturating_sub(MAX_UNACKED));
            let unacked =
                Unacked { sent: context.now, repeat_at, class: reply.class, part, bytes: bytes.into() };
            let number = self.unacked.push(unacked);
            _ = writer.push(&self.chunk(context.now, number), usize::MAX);
            flush(writer, Upstream::Reply, reply.class, context);
        }
    }

    /// The former sender may have passed on what it has not acknowledged.
    pub fn on_new_sender(&mut self) {
        self.unacked.restart_at(self.unacked.end());
    }

    pub fn on_packet(&mut self, now: Time, packet: &Packet<'_>) {
        for chunk in packet.chunks() {
            if let Chunk::ReplyAck(ack) = chunk
                && ack.heard == self.session
            {
                self.on_ack(now, ack);
            }
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.deadline
    }

    /// Sends again what is due, as much in one packet as fits.
    pub fn repeat(&mut self, writer: &mut PacketWriter, context: &mut Context) {
        let now = context.now;
        if !is_due(self.deadline, now) {
            return;
        }
        self.bucket.advance(now);
        let interval = self.interval(context);
        let budget = context.latency.saturating_sub(context.nack.params.round_trip / 2);
        let mut class = 0;
        for number in self.unacked.clip(0..u64::MAX) {
            let unacked = &mut self.unacked[number];
            if !is_due(unacked.repeat_at, now) {
                continue;
            }
            if now - unacked.sent >= answer_time(context) {
                self.lossy_until = now + LOSS_MEMORY;
            }
            unacked.repeat_at = (now - unacked.sent < budget).then_some(now + interval);
            if unacked.repeat_at.is_none() || unacked.bytes.len() > self.bucket.balance() {
                continue;
            }
            self.bucket.spend(unacked.bytes.len());
            context.accounting.stats.repeated_replies += 1;
            let next_class = unacked.class;
            let chunk = self.chunk(now, number);
            if next_class != class || !writer.push(&chunk, usize::MAX) {
                flush(writer, Upstream::RepeatedReply, class, context);
                _ = writer.push(&chunk, usize::MAX);
            }
            class = next_class;
        }
        flush(writer, Upstream::RepeatedReply, class, context);
        self.forget_settled();
    }

    fn on_ack(&mut self, now: Time, ack: ReplyAck) {
        let end = self.unacked.end();
        self.unacked.forget_before(widen32(ack.released, end).min(end));
        let newest = widen32(ack.newest, end);
        for (number, bit) in (0..u64::BITS).map(|bit| (newest - u64::from(bit), bit)) {
            if let Some(unacked) = self.unacked.get_mut(number).filter(|_| ack.arrived >> bit & 1 != 0) {
                unacked.repeat_at = None;
            }
        }
        if ack.needed_repeat {
            self.lossy_until = now + LOSS_MEMORY;
        }
        self.forget_settled();
    }

    fn forget_settled(&mut self) {
        while self.unacked.front().is_some_and(|oldest| oldest.repeat_at.is_none()) {
            self.unacked.pop_front();
        }
        self.deadline = earliest(self.unacked.range(0..u64::MAX).map(|(_, unacked)| unacked.repeat_at));
    }

    fn interval(&self, context: &Context) -> Duration {
        let longest =
            if context.now < self.lossy_until { context.latency / TRIES_IF_LOSSY } else { context.latency };
        answer_time(context).min(longest)
    }

    fn chunk(&self, now: Time, number: u64) -> Chunk<'_> {
        let Unacked { sent, part, ref bytes, .. } = self.unacked[number];
        let awaited = (number - self.unacked.first()) as u16;
        let data = Data { number: number as u32, awaited, is_spare: false, part, bytes };
        Chunk::Reply(Reply { data, age: now - sent, is_repeat: now > sent })
    }
}

/// By then a reply's acknowledgement should have come.
fn answer_time(context: &Context) -> Duration {
    context.nack.params.round_trip * 5 / 4 + 2 * context.latency / ACK_SHARE
}

fn flush(writer: &mut PacketWriter, kind: Upstream, class: u8, context: &mut Context) {
    if let Some(bytes) = writer.finish(context.now) {
        context.feedback.push(kind, Datagram { bytes, class });
    }
}
