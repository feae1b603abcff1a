//! Plain copies, which are all that a player without an agent can use.

use alloc::borrow::ToOwned;
use alloc::vec::Vec;
use core::time::Duration;

use super::mark_retransmission;
use crate::config::Format;
use crate::fec::symbol;
use crate::io::Datagram;
use crate::link::model::{Bounds, PathEstimate};
use crate::policy::{Rank, SentPacket, Transmission};
use crate::stream::outbound::stream::{FlowState, Stream};
use crate::stream::outbound::transmitter::Transmitter;
use crate::time::{Time, ms};

/// A copy counts as on its way for this long at least. That also makes one answer of a group's NACKs for one loss.
const LEAST_ROUND_TRIP: Duration = ms(4);

/// A player is taken to wait for at least this long, whatever our budget. It is GStreamer's default.
const USUAL_BUFFER: Duration = ms(200);

/// A player that saves up its losses for this long has no time to ask twice, and GStreamer does not. So from this loss on,
/// and for this long, it gets two copies of each.
const SELDOM: Duration = ms(100);
const LOSS_FOR_TWO_COPIES: f64 = 0.005;
const SELDOM_MEMORY: Duration = ms(10_000);

/// Whether a copy would be late, after the queue that the loss has already had to cross. It would only push other packets
/// out of that queue.
pub(crate) fn is_queue_too_long(path: &PathEstimate) -> bool {
    2 * path.queue_delay > path.latency.max(USUAL_BUFFER)
}

impl Stream {
    /// What a report says of the round trip, if this number has arrived and none after it.
    pub fn bounds_from_highest(&self, now: Time, highest: u64) -> Option<Bounds> {
        let age = |number| self.history.sent.get(number).map(|sent| now - sent.at);
        Some(Bounds { at_least: age(highest + 1).unwrap_or_default(), at_most: age(highest)? })
    }

    /// Answers a NACK. `highest` is the newest number that its writer had, if a report beside it says so.
    pub fn send_copies(
        &mut self,
        flow: &FlowState<'_>,
        numbers: &mut Vec<u64>,
        highest: Option<u64>,
        marked: &mut Vec<u8>,
        transmitter: &mut Transmitter,
    ) {
        let FlowState { now, path, .. } = *flow;
        let Some(&newest) = numbers.iter().max() else { return };
        if is_queue_too_long(path) {
            return;
        }
        let seen = highest.unwrap_or(newest + 1) as u32;
        let overdue_at =
            now + (path.round_trip.unwrap_or_default() + path.queue_delay).max(LEAST_ROUND_TRIP) * 9 / 8;
        let transmission = Transmission { next_counter: self.history.sent.end() as u32, overdue_at };

        transmitter.set_cap_floor(self.precedence.cap_floor);
        // A player may go on naming packets that it has got. Those come last, and leave half of the cap to the others.
        numbers
            .sort_by_key(|&number| self.history.sent.get(number).is_some_and(|sent| sent.resent.is_some()));
        numbers.retain(|&number| {
            let Some(&SentPacket { resent, label, .. }) = self.history.sent.get(number) else { return false };
            let rank = if resent.is_some() { Rank::Disposable } else { Rank::of(label) };
            let is_sent = !resent.is_some_and(|resent| resent.is_in_flight(now, seen))
                && self.send_copy(flow, number, rank, marked, transmitter);
            if is_sent {
                self.history.sent[number].resent = Some(transmission);
            }
            is_sent && resent.is_none()
        });
        if now < self.asks_seldom_until && path.loss >= LOSS_FOR_TWO_COPIES && !path.may_be_overflowing() {
            for &number in &*numbers {
                self.send_copy(flow, number, Rank::Disposable, marked, transmitter);
            }
        }
    }

    /// What a NACK says of the round trip, by the age of the packets that it is the first to name.
    pub fn bounds_from_nack(&mut self, now: Time, numbers: &[u64], path: &PathEstimate) -> Option<Bounds> {
        let sent = &mut self.history.sent;
        // The next packet has shown each gap.
        let ages = numbers.iter().filter_map(|&number| {
            sent.get_mut(number)?
                .first_nacked
                .replace(now)
                .is_none()
                .then(|| Some(now - sent.get(number + 1)?.at))?
        });
        let extremes = ages.map(|age| (age, age)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (youngest, oldest) = extremes?;
        if oldest - youngest > SELDOM {
            self.asks_seldom_until = now + SELDOM_MEMORY;
        }
        // It may have waited for the player's turn to send, so that is taken for a queue only if the loss bears it out.
        let at_least = if path.may_be_overflowing() { youngest } else { Duration::ZERO };
        Some(Bounds { at_least, at_most: youngest })
    }

    /// Returns whether the packet was at hand, and there was room for one of this rank.
    fn send_copy(
        &self,
        flow: &FlowState<'_>,
        number: u64,
        rank: Rank,
        marked: &mut Vec<u8>,
        transmitter: &mut Transmitter,
    ) -> bool {
        let Some(cached) = self.history.cache.get(number) else { return false };
        if !self.precedence.admits(rank, flow.path.headroom, self.precedence.reserve(transmitter.reserve())) {
            transmitter.stats.capped += u64::from(flow.path.headroom >= 1.0);
            return false;
        }
        let mut bytes = symbol::unwrap(cached);
        if flow.config.format == Format::Rist {
            bytes.clone_into(marked);
            mark_retransmission(marked, true);
            bytes = marked;
        }
        transmitter.retransmit(self.id().channel, Datagram { bytes, class: self.history.sent[number].class });
        true
    }

    /// Sends the newest packet again, unasked. librist looks for a gap only before a packet that is not marked as a copy.
    pub fn repeat_newest(&self, path: &PathEstimate, transmitter: &mut Transmitter) {
        let cached = self.history.cache.get(self.history.sent.end() - 1);
        if let Some((newest, cached)) = self.history.newest().zip(cached)
            && self.precedence.admits(
                Rank::Disposable,
                path.headroom,
                self.precedence.reserve(transmitter.reserve()),
            )
        {
            transmitter.set_cap_floor(self.precedence.cap_floor);
            transmitter.retransmit(
                self.id().channel,
                Datagram { bytes: symbol::unwrap(cached), class: newest.class },
            );
        }
    }
}
