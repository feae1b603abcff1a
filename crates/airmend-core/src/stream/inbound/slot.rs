//! What a receiver knows of one number in a stream.

use airmend_gf::Symbol;

use super::context::Context;
use crate::fec::{Fingerprint, symbol};
use crate::io::Datagram;
use crate::tally::Outcome;
use crate::time::Time;
use crate::wire::GapCause;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlotState {
    Missing,
    /// Missing, and the sender has said that it will not come.
    NotComing(GapCause),
    /// Its packet waits for its turn.
    Held(Outcome),
    Delivered,
    /// Its turn has passed without it.
    Skipped,
    /// The same, as it had not reached the sender.
    NeverSent,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Slot {
    pub state: SlotState,
    /// The earliest arrival of this packet or any later one, or of word about them. It never falls along the ring.
    pub since: Time,
    /// The same without mere word. So the first gap's is when the oldest packet behind it began to wait.
    pub held_since: Option<Time>,
    /// When its packet arrived, if that came by itself.
    pub arrived: Option<Time>,
    pub fingerprint: Option<Fingerprint>,
    pub class: u8,
    /// As [`Arrival::order`].
    pub order: u64,
    pub nack_at: Time,
    pub first_nacked: Option<Time>,
}

impl Slot {
    pub fn missing(since: Time, nack_at: Time) -> Self {
        let order = Arrival::RECOVERED;
        Self {
            state: SlotState::Missing,
            since,
            held_since: None,
            arrived: None,
            fingerprint: None,
            class: 0,
            order,
            nack_at,
            first_nacked: None,
        }
    }

    pub fn was_recovered(&self) -> bool {
        self.state == SlotState::Delivered && self.order == Arrival::RECOVERED
    }

    /// Whether the decoder has filled it, be it delivered yet or not.
    pub fn is_recovered(&self) -> bool {
        self.order == Arrival::RECOVERED && matches!(self.state, SlotState::Held(_) | SlotState::Delivered)
    }

    /// Whether its packet would still be taken.
    pub fn is_open(&self) -> bool {
        matches!(self.state, SlotState::Missing | SlotState::NotComing(_))
    }
}

/// A media packet in hand.
#[derive(Debug)]
pub(crate) struct Arrival {
    pub symbol: Symbol,
    pub fingerprint: Fingerprint,
    pub at: Time,
    /// When its latency budget starts to run. That is its arrival, unless it counts as overdue by then.
    pub held_since: Time,
    pub class: u8,
    /// Its place among the announced stream's arrivals, counted from 1, or one of the constants below.
    pub order: u64,
}

impl Arrival {
    /// It did not arrive by itself.
    pub const RECOVERED: u64 = 0;

    /// It arrived by itself, in a stream that has no use for the order of arrival.
    pub const UNORDERED: u64 = 1;

    pub fn new(media: Datagram<'_>, fingerprint: Fingerprint, order: u64, context: &mut Context) -> Self {
        let symbol = context.pool.wrap(media.bytes, fingerprint);
        let held_since = context.now.before(context.overdue);
        Self { symbol, fingerprint, at: context.now, held_since, class: media.class, order }
    }

    pub fn datagram(&self) -> Datagram<'_> {
        Datagram { bytes: symbol::unwrap(&self.symbol), class: self.class }
    }
}
