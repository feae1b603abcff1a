//! One path as a receiver sees it: where it comes from, whether it is trusted, and what to acknowledge.

use alloc::vec::Vec;
use core::time::Duration;

use super::ACK_DELAY;

use super::status::{ACTIVE_TIME, PathState, PathStatus};
use crate::io::{PathId, PeerAddr};
use crate::link::address::ReturnAddress;
use crate::link::model::RecentLoss;
use crate::link::replay::ReplayWindow;
use crate::ring::{Ring, is_newer};
use crate::time::{Time, earliest, ms};
use crate::wire::{Ack, write_steps};

/// The most packets in one acknowledgement, so that it fits the smallest MTU. So many are acknowledged at once.
const MAX_ACKED: u64 = 128;
const ACK_BATCH: u64 = MAX_ACKED / 2;

/// A sender that wants no acknowledgements is challenged this often, until it answers.
const CHALLENGE_INTERVAL: Duration = ms(250);

/// A sender pings twice a second, so a path that has been silent this long is down.
const DOWN_TIME: Duration = ms(1500);

/// An envelope is taken for one to two of these after it was overtaken. Any later, it is more likely withheld and
/// replayed than reordered, and a command in it would be stale.
const MAX_OVERTAKING: Duration = ms(500);

#[derive(Debug)]
pub(super) struct InboundPath {
    pub way_back: ReturnAddress,
    /// Whether a challenge to that address has been answered.
    pub is_proven: bool,
    pub heard: Time,
    pub last_data: Option<Time>,
    counters: ReplayWindow,
    /// The highest counter at some recent time.
    checkpoint: (u64, Time),
    /// The highest number of its data, and the latest counter that came in order with a lower one.
    highest_number: Option<u32>,
    resent_at: u64,
    /// When each of the latest counters arrived.
    arrivals: Ring<Option<Time>>,
    /// Where the latest two acknowledgements ended. Each packet is in two, so one may be lost.
    acked_to: [u64; 2],
    ack_at: Option<Time>,
    next_challenge: Time,
    loss: RecentLoss,
    sent_bytes: u64,
    pub received_bytes: u64,
}

impl InboundPath {
    pub fn new(peer: PeerAddr) -> Self {
        Self {
            way_back: ReturnAddress::new(peer),
            is_proven: false,
            heard: Time::ZERO,
            last_data: None,
            counters: ReplayWindow::default(),
            checkpoint: (0, Time::ZERO),
            highest_number: None,
            resent_at: 0,
            arrivals: Ring::starting_at(0),
            acked_to: [0; 2],
            ack_at: None,
            next_challenge: Time::ZERO,

            loss: RecentLoss::default(),
            sent_bytes: 0,
            received_bytes: 0,
        }
    }

    /// The same path for a new sender. Only its totals stay.
    pub fn restart(&mut self) {
        *self = Self {
            sent_bytes: self.sent_bytes,
            received_bytes: self.received_bytes,
            ..Self::new(self.way_back.address)
        };
    }

    /// Refuses the envelopes from before this one, if it is the path's first. They may have been delivered before a restart.
    pub fn start_at(&mut self, counter: u64) {
        if self.counters.newest().is_none() {
            self.counters = ReplayWindow::starting_at(counter);
        }
    }

    /// Takes note of a data envelope, and returns whether this path has reordered it. That is not to be told where the
    /// sender has sent old numbers again, so those count as in their order.
    pub fn is_overtaken(&mut self, counter: u64, number: u32) -> bool {
        if Some(counter) < self.counters.newest() {
            return counter > self.resent_at;
        }
        if self.highest_number.is_some_and(|highest| is_newer(highest, number)) {
            self.resent_at = counter;
        } else {
            self.highest_number = Some(number);
        }
        false
    }

    /// Takes note of an envelope, and returns whether it is new. The newest says where the path now comes from.
    pub fn admit(&mut self, now: Time, counter: u64, from: PeerAddr, ip_bytes: usize) -> bool {
        self.refuse_stale(now);
        let newest = self.counters.newest();
        if !self.counters.admit(counter) {
            return false;
        }
        if Some(counter) > newest {
            if self.way_back.move_to(from) {
                self.is_proven = false;
            }
            self.loss.on_lost(newest.map_or(0, |newest| counter - newest - 1));
            self.loss.on_arrived();
        }
        self.heard = now;
        self.way_back.credit.earn(ip_bytes);
        self.received_bytes += ip_bytes as u64;

        if counter >= self.arrivals.end() + MAX_ACKED {
            self.arrivals.restart_at(counter);
        }
        self.arrivals.extend_to(counter + 1, || None);
        while self.arrivals.len() > MAX_ACKED {
            self.arrivals.pop_front();
        }
        if let Some(arrival) = self.arrivals.get_mut(counter) {
            *arrival = Some(now);
        }
        true
    }

    fn refuse_stale(&mut self, now: Time) {
        let (Some(newest), (earlier, noted)) = (self.counters.newest(), self.checkpoint) else { return };
        if now - noted >= MAX_OVERTAKING {
            self.counters.refuse_before(if now - self.heard >= MAX_OVERTAKING { newest } else { earlier });
            self.checkpoint = (newest, now);
        }
    }

    pub fn ack_now(&mut self, now: Time) {
        self.ack_at = Some(now);
    }

    pub fn ack_soon(&mut self, now: Time) {
        let is_batch_full = self.arrivals.end() >= self.acked_to[1] + ACK_BATCH;
        self.ack_at = earliest([self.ack_at, Some(if is_batch_full { now } else { now + ACK_DELAY })]);
    }

    pub fn challenge_if_due(&mut self, now: Time) {
        if !self.is_proven && now >= self.next_challenge {
            self.next_challenge = now + CHALLENGE_INTERVAL;
            self.ack_now(now);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.ack_at
    }

    /// The acknowledgement that is due, with only its arrivals filled in. Its steps are written to `steps`.
    pub fn poll_ack<'a>(&mut self, now: Time, steps: &'a mut Vec<u8>) -> Option<Ack<'a>> {
        self.ack_at.take_if(|due| *due <= now)?;
        let counters = self.arrivals.clip(self.acked_to[0]..u64::MAX);
        self.acked_to = [self.acked_to[1], counters.end];
        // An old arrival would only need long steps, and the sender has long since heard of it or given it up.
        let is_old = |counter: &u64| self.arrivals[*counter].is_some_and(|arrived| now - arrived > DOWN_TIME);
        let first = counters.clone().rfind(is_old).map_or(counters.start, |old| old + 1);
        let start = write_steps(self.arrivals.range(first..counters.end).map(|(_, arrival)| *arrival), steps);
        let age = now - start.unwrap_or(now);
        Some(Ack { stamp: now.stamp(), first: first as u32, age, steps, ..Ack::default() })
    }

    /// Whether this many IP bytes may go to its address. If so, they are counted.
    pub fn spend(&mut self, ip_bytes: usize) -> bool {
        if !self.is_proven && !self.way_back.credit.spend(ip_bytes) {
            return false;
        }
        self.sent_bytes += ip_bytes as u64;
        true
    }

    pub fn status(&self, now: Time, id: PathId) -> PathStatus {
        let state = if now - self.heard > DOWN_TIME {
            PathState::Down
        } else if self.last_data.is_some_and(|last| now - last < ACTIVE_TIME) {
            PathState::Active
        } else {
            PathState::Standby
        };
        PathStatus {
            id,
            peer: Some(self.way_back.address.remote),
            state,
            loss: self.loss.share(),
            sent_bytes: self.sent_bytes,
            received_bytes: self.received_bytes,
            ..PathStatus::default()
        }
    }
}
