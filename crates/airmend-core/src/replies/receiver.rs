//! Passes the player's replies on in order, once and in time, and acknowledges them.

use core::time::Duration;

use super::ACK_SHARE;
use super::transit::Transit;
use crate::io::Datagram;
use crate::link::model::PathEstimate;
use crate::link::tunnel::{Merger, Turn};
use crate::ring::is_newer;
use crate::stats::SenderStats;
use crate::time::{Time, earliest};
use crate::wire::{Chunk, Packet, Reply, ReplyAck};

#[derive(Debug, Default)]
pub(crate) struct ReplyReceiver {
    /// The next acknowledgement, but for how far replies have been released.
    ack: ReplyAck,
    ack_at: Option<Time>,
    transit: Transit,
    /// It is given each reply as of when the player sent it.
    merger: Merger,
}

impl ReplyReceiver {
    /// Takes any packet of a receiver that has reported.
    pub fn on_packet(
        &mut self,
        now: Time,
        packet: &Packet<'_>,
        class: u8,
        path: &PathEstimate,
        stats: &mut SenderStats,
    ) {
        if packet.header.session != self.ack.heard {
            // Two receivers may report for a moment, as when a NAT has moved the sender.
            if self.ack.arrived != 0 && !packet.holds_replies() {
                return;
            }
            *self = Self {
                ack: ReplyAck { heard: packet.header.session, ..ReplyAck::default() },
                ..Self::default()
            };
        }
        let queued = self.transit.excess(now, packet.header.stamp);
        let one_way = path.round_trip.unwrap_or_default() / 2;
        for chunk in packet.chunks() {
            let Chunk::Reply(reply) = chunk else { continue };
            self.ack_at.get_or_insert(now + path.latency / ACK_SHARE);
            if !self.note(&reply) {
                continue;
            }
            // The link's own delay is no reason to drop a reply, which would take as long with no agents.
            if reply.age + queued + if reply.is_repeat { one_way } else { Duration::ZERO } > path.latency {
                stats.late_replies += 1;
                continue;
            }
            self.ack.needed_repeat |= reply.is_repeat;
            stats.mended_replies += u64::from(reply.is_repeat);
            let sent = now.before(reply.age + queued + one_way.min(path.latency / 2));
            self.merger.add(sent, &reply.data, class, false);
        }
    }

    /// Hands to `deliver` each reply whose turn has come.
    pub fn release(&mut self, now: Time, latency: Duration, mut deliver: impl FnMut(Datagram<'_>)) {
        if self.merger.held_since().is_some_and(|sent| now - sent >= patience(latency)) {
            self.merger.give_up(now, now.before(patience(latency)));
        }
        while let Some((turn, reply)) = self.merger.pop(now) {
            if matches!(turn, Turn::Waited(age) if age <= latency) {
                deliver(reply);
            }
        }
    }

    pub fn poll_ack(&mut self, now: Time) -> Option<ReplyAck> {
        self.ack_at.take_if(|due| *due <= now)?;
        let released = self.merger.released().unwrap_or(self.ack.newest.wrapping_sub(u64::BITS));
        Some(ReplyAck { released, needed_repeat: core::mem::take(&mut self.ack.needed_repeat), ..self.ack })
    }

    pub fn deadline(&self, latency: Duration) -> Option<Time> {
        earliest([self.ack_at, self.merger.held_since().map(|sent| sent + patience(latency))])
    }

    /// Adds a reply to the next acknowledgement. Returns false if it is known to have come before.
    fn note(&mut self, reply: &Reply<'_>) -> bool {
        let ReplyAck { newest, arrived, .. } = &mut self.ack;
        let number = reply.data.number;
        if *arrived == 0 || is_newer(number, *newest) {
            *arrived = arrived.unbounded_shl(number.wrapping_sub(*newest));
            *newest = number;
        }
        let bit = 1u64.unbounded_shl(newest.wrapping_sub(number));
        core::mem::replace(arrived, *arrived | bit) & bit == 0
    }
}

/// A reply waits behind a gap until it is this old, which leaves a busy host some time to wake.
fn patience(latency: Duration) -> Duration {
    latency * 7 / 8
}
