//! One flow that comes in on an interface, from its first packet until a sending agent is found for it.
//!
//! ```text
//! media that may be video ─▶ Opening ── no hello in time ──▶ Unclaimed ◀── other media
//!                               │ a hello                        │ a hello
//!                               ▼                                │
//! a hello ─▶ Expected ─ media ─▶ Repaired ◀──────────────────────┘
//! ```

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use core::time::Duration;

use super::early::EarlyPackets;
use super::table::FlowAddr;
use crate::fec::{Fingerprint, fingerprint};
use crate::io::{Datagram, PeerAddr, Transmit, TransmitKind};
use crate::link::address::Credit;
use crate::queue::TransmitQueue;
use crate::receiver::Receiver;
use crate::time::{Time, ms};

/// How long a new flow's first packets wait for a hello. That spans the first four, or three calls and their answers.
pub(super) const OPENING: Duration = ms(40);

/// A sending agent speaks at least once a second, so one that is silent this long may need to be called.
const UNHEARD: Duration = ms(1500);

/// A hello names the newest few packets, and arrives right behind them.
const REMEMBERED: usize = 64;

/// The wait for a hello before the first call. It doubles from call to call, up to the longest.
const FIRST_CALL_WAIT: Duration = ms(4);
const LONGEST_CALL_WAIT: Duration = ms(2000);

/// If so many packets are recovered and none arrives for this long, the flow goes past us, as an offloaded one does. The
/// player would get each packet twice.
const BYPASS_PACKETS: u64 = 32;
const BYPASS_TIME: Duration = ms(300);

/// What a sending agent's hello says.
#[derive(Clone, Copy, Debug)]
pub(super) struct Introduction {
    /// The flow's addresses as that agent sees them. A NAT in between makes them differ from ours.
    pub named: FlowAddr,
    pub agent: PeerAddr,
    /// Whether that agent takes IP fragments for media. If not, they pass.
    pub numbers_fragments: bool,
}

#[derive(Debug)]
pub(super) enum State {
    Opening {
        until: Time,
        held: EarlyPackets,
    },
    /// Its packets pass. The queue has those that were held at its opening.
    Unclaimed(TransmitQueue),
    /// Nothing is recovered until media has come: a hello alone must not let anyone have packets injected.
    Expected(Introduction),
    Repaired(Box<Receiver>),
}

/// How far a flow has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// Its media comes, and no sending agent has introduced it.
    Unclaimed,
    /// It has been introduced, and its media does not come. A NAT may have changed its source, or it is offloaded.
    Expected,
    /// It has a receiver.
    Repaired,
}

/// A flow that comes in, with whatever the caller keeps beside it.
#[derive(Debug)]
pub struct InboundFlow<T> {
    /// Its addresses.
    pub addr: FlowAddr,
    /// When its first packet or its hello came.
    pub since: Time,
    /// The caller's own.
    pub context: T,
    pub(super) state: State,
    /// Whether the host puts its fragments together before they can be seen.
    pub is_reassembled: bool,
    /// Whether its receiver takes IP fragments for media.
    pub takes_fragments: bool,

    /// When the latest agent packet for it came.
    heard: Option<Time>,
    /// When its latest media packet came, and how many had been recovered by then.
    last_media: (Time, u64),
    is_bypassed: bool,
    /// Its newest packets, while no agent is heard.
    recent: VecDeque<Fingerprint>,
    /// Its bytes since the latest call, which a call must not outweigh.
    credit: Credit,
    next_call: Time,
    call_wait: Duration,
}

impl<T> InboundFlow<T> {
    pub(super) fn new(now: Time, addr: FlowAddr, state: State, context: T) -> Self {
        Self {
            addr,
            since: now,
            context,
            state,
            is_reassembled: false,
            takes_fragments: false,
            heard: None,
            last_media: (now, 0),
            is_bypassed: false,
            recent: VecDeque::new(),
            credit: Credit::default(),
            next_call: now + FIRST_CALL_WAIT,
            call_wait: FIRST_CALL_WAIT,
        }
    }

    /// How far it has come.
    pub fn standing(&self) -> Standing {
        match self.state {
            State::Opening { .. } | State::Unclaimed(_) => Standing::Unclaimed,
            State::Expected(_) => Standing::Expected,
            State::Repaired(_) if self.is_bypassed => Standing::Expected,
            State::Repaired(_) => Standing::Repaired,
        }
    }

    /// Its receiver, once it is repaired.
    pub fn receiver(&self) -> Option<&Receiver> {
        if let State::Repaired(receiver) = &self.state { Some(receiver) } else { None }
    }

    /// The same, and the caller's own.
    pub fn parts_mut(&mut self) -> (Option<&mut Receiver>, &mut T) {
        let receiver =
            if let State::Repaired(receiver) = &mut self.state { Some(&mut **receiver) } else { None };
        (receiver, &mut self.context)
    }

    /// Whether it holds a packet or lacks one. If not, nothing that has come so far will be delivered.
    pub fn is_waiting(&self) -> bool {
        match &self.state {
            State::Opening { .. } => true,
            State::Unclaimed(queue) => !queue.is_empty(),
            State::Expected(_) => false,
            State::Repaired(receiver) => receiver.is_waiting(),
        }
    }

    /// Hands to `send` all that is due: media for the player, and feedback.
    pub fn transmit(&mut self, now: Time, mut send: impl FnMut(&mut T, Transmit<'_>)) {
        if matches!(self.state, State::Opening { until, .. } if until <= now) {
            self.give_up_opening();
        }
        match &mut self.state {
            State::Repaired(receiver) => {
                while let Some(transmit) = receiver.poll_transmit(now) {
                    send(&mut self.context, transmit);
                }
            }
            _ => self.release(send),
        }
    }

    /// Hands to `send` what the latest packet has released. It runs no timers, so it is cheap to call for each packet.
    /// That lets the next one in order be forwarded in place, and not queue behind these.
    pub fn release(&mut self, mut send: impl FnMut(&mut T, Transmit<'_>)) {
        while let Some(transmit) = match &mut self.state {
            State::Repaired(receiver) => receiver.pop_transmit(),
            State::Unclaimed(queue) => queue.pop(),
            State::Opening { .. } | State::Expected(_) => None,
        } {
            send(&mut self.context, transmit);
        }
    }

    pub(super) fn give_up_opening(&mut self) {
        if let State::Opening { held, .. } = &self.state {
            let mut queue = TransmitQueue::default();
            for (_, datagram) in held.iter() {
                queue.push(TransmitKind::Media, None, datagram);
            }
            self.state = State::Unclaimed(queue);
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        match &self.state {
            // A key frame may be all that comes in this time, so calls cannot wait for further packets.
            State::Opening { until, .. } if !self.credit.is_empty() => Some(self.next_call.min(*until)),
            State::Opening { until, .. } => Some(*until),
            State::Repaired(receiver) => receiver.poll_timeout(),
            State::Unclaimed(_) | State::Expected(_) => None,
        }
    }

    pub(super) fn on_media(&mut self, now: Time, datagram: Datagram<'_>) {
        self.last_media = (now, self.recovered());
        self.is_bypassed = false;
        if self.is_heard(now) {
            return;
        }
        if self.recent.len() == REMEMBERED {
            self.recent.pop_front();
        }
        self.recent.push_back(fingerprint(datagram.bytes));
        self.credit.earn(datagram.bytes.len());
    }

    pub(super) fn on_agent_packet(&mut self, now: Time) {
        self.heard = Some(now);
        self.recent.clear();
        self.credit = Credit::default();
        self.call_wait = FIRST_CALL_WAIT;
        let (last_media, recovered) = self.last_media;
        self.is_bypassed = now - last_media >= BYPASS_TIME && self.recovered() >= recovered + BYPASS_PACKETS;
    }

    pub(super) fn has_carried(&self, sample: &[Fingerprint]) -> bool {
        sample.iter().any(|fingerprint| self.recent.contains(fingerprint))
    }

    /// Its newest packets, if it is time to call its source with a packet of `cost` bytes that names them.
    pub(super) fn poll_call(&mut self, now: Time, cost: usize) -> Option<impl Iterator<Item = Fingerprint>> {
        if self.credit.is_empty() || now < self.next_call {
            return None;
        }
        self.call_wait = (2 * self.call_wait).min(LONGEST_CALL_WAIT);
        self.next_call = now + self.call_wait;
        self.credit.spend(cost).then(|| self.recent.iter().rev().copied())
    }

    fn recovered(&self) -> u64 {
        self.receiver().map_or(0, |receiver| receiver.stats().mended)
    }

    fn is_heard(&self, now: Time) -> bool {
        self.heard.is_some_and(|heard| now - heard < UNHEARD)
    }
}
