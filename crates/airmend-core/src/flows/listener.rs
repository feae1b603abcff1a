//! The port of a `repair` relay, which many senders share. Each has a receiver, and a *lane* to the player.
//!
//! Agent packets and envelopes go to the receiver of their session. Media names no session, so it goes by its address.
//! A new address gets a new receiver, which holds the first packets and asks who is there. If the answer names a session
//! that is known, a NAT has moved that sender, and the two receivers become one.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::mem;
use core::net::SocketAddr;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg32;

use super::table::{FlowAddr, MAX_FLOWS};
use super::timers::Timers;
use crate::config::{ConfigError, Format, PathKind, ReceiverConfig};
use crate::io::{Datagram, Port, Received, Verdict};
use crate::link::peer::{DRAIN_TIME, SENDER_TIMEOUT, Trust};
use crate::receiver::{Receiver, ReceiverInput};
use crate::time::Time;
use crate::wire::{Packet, Role, claimed_session, is_own_packet, named_flow};

/// The most senders that have yet to deliver anything. All lanes can then start at once. The oldest makes way.
const MAX_NEWCOMERS: usize = MAX_FLOWS;

/// What the caller does with a datagram that it has handed to a [`Listener`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// Pass it on to the player, by the lane with this index.
    Forward(usize),
    /// Nothing.
    Consumed,
    /// Count it as a stray.
    Drop,
}

/// Names a sender for as long as it is known. No two ever have the same, and later ones have higher.
type SenderId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Standing {
    /// It has delivered nothing.
    Newcomer,
    Lane(usize),
    /// It had media when every lane was in use.
    Refused,
}

#[derive(Debug)]
struct Sender {
    receiver: Box<Receiver>,
    standing: Standing,
    heard: Time,
    /// Its keys in the listener's indexes.
    session: Option<u32>,
    address: Option<SocketAddr>,
    timeout: Option<Time>,
    /// The address that it has left, and when.
    former_address: Option<(SocketAddr, Time)>,
}

/// Gives each sender on a port a receiver of its own. Call [`poll`](Self::poll) after each batch of input, and at
/// [`poll_timeout`](Self::poll_timeout).
///
/// Up to [`MAX_FLOWS`] senders have lanes. A new one takes the first lane whose sender has been silent for 5 s. There is
/// always a first lane, which also counts what is refused of strangers.
#[derive(Debug)]
pub struct Listener {
    config: ReceiverConfig,
    /// Where the media arrives.
    address: SocketAddr,
    seeds: Pcg32,
    trust: Trust,
    senders: BTreeMap<SenderId, Sender>,
    next_id: SenderId,
    lanes: Vec<SenderId>,
    by_session: BTreeMap<u32, SenderId>,
    by_address: BTreeMap<SocketAddr, SenderId>,
    timers: Timers<SenderId>,
    /// The senders that have had input since the last poll.
    ready: Vec<SenderId>,
    refused: u64,
}

impl Listener {
    /// A listener for media that arrives at `address`. The seed must differ from one start to the next.
    pub fn new(config: ReceiverConfig, address: SocketAddr, seed: u64) -> Result<Self, ConfigError> {
        let mut listener = Self {
            config,
            address,
            seeds: Pcg32::seed_from_u64(seed),
            trust: Trust::default(),
            senders: BTreeMap::new(),
            next_id: 0,
            lanes: Vec::new(),
            by_session: BTreeMap::new(),
            by_address: BTreeMap::new(),
            timers: Timers::default(),
            ready: Vec::new(),
            refused: 0,
        };
        let first = listener.add(Standing::Lane(0))?;
        listener.lanes.push(first);
        Ok(listener)
    }

    /// Takes a datagram from the link.
    pub fn handle(&mut self, now: Time, received: Received<'_>) -> Delivery {
        let Some(id) = self.route(now, &received) else {
            return if is_own_packet(received.datagram.bytes) { Delivery::Consumed } else { Delivery::Drop };
        };
        if self.senders[&id].standing == Standing::Refused {
            self.refused += 1;
            if self.free_lane(now).is_some() {
                self.remove(id);
            }
            return Delivery::Consumed;
        }

        let verdict = self.give(now, id, received);
        self.index(now, id);
        self.place(now, id);
        match (verdict, self.senders[&id].standing) {
            (Verdict::Forward, Standing::Lane(lane)) => Delivery::Forward(lane),
            (Verdict::Drop, _) => Delivery::Drop,
            _ => Delivery::Consumed,
        }
    }

    /// Takes a datagram that the player has sent back by a lane. If it is forwarded, it goes to that lane's upstream.
    pub fn handle_reply(
        &mut self,
        now: Time,
        lane: usize,
        channel: usize,
        datagram: Datagram<'_>,
    ) -> Verdict {
        let id = self.lanes[lane];
        self.mark_ready(id);
        self.sender(id).receiver.handle(now, ReceiverInput::ReplyOn { channel, datagram })
    }

    /// Has the next [`poll`](Self::poll) deliver all that is still held.
    pub fn shutdown(&mut self, now: Time) {
        for (&id, sender) in &mut self.senders {
            sender.receiver.handle(now, ReceiverInput::Shutdown);
            self.ready.push(id);
        }
    }

    /// Hands to `drain` each receiver that may have something to transmit, with its lane. One without has only feedback.
    pub fn poll(&mut self, now: Time, mut drain: impl FnMut(Option<usize>, &mut Receiver)) {
        self.ready.extend(self.timers.due(now));
        while let Some(id) = self.ready.pop() {
            let Some(sender) = self.senders.get_mut(&id) else { continue };
            sender.receiver.run_due_timers(now);
            self.place(now, id);

            let sender = self.senders.get_mut(&id).expect("it has just been placed");
            match sender.standing {
                Standing::Refused => {}
                Standing::Newcomer => drain(None, &mut sender.receiver),
                Standing::Lane(lane) => drain(Some(lane), &mut sender.receiver),
            }
            let timeout = sender.receiver.poll_timeout().filter(|_| sender.standing != Standing::Refused);
            self.timers.set(id, &mut sender.timeout, timeout);
        }
    }

    /// When [`poll`](Self::poll) is next needed.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.earliest()
    }

    /// The receiver of the lane with this index.
    pub fn receiver(&self, lane: usize) -> &Receiver {
        &self.senders[&self.lanes[lane]].receiver
    }

    /// The datagrams that were dropped because every lane was in use.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    fn route(&mut self, now: Time, received: &Received<'_>) -> Option<SenderId> {
        // Standard parity and RIST use several ports and name no session, so they have one sender.
        if self.config.format != Format::Native {
            return Some(self.lanes[0]);
        }
        let session = claimed_session(received.datagram.bytes);
        let by_session = session.and_then(|session| self.by_session.get(&session).copied());
        let known = by_session.or_else(|| self.at_address(now, received.from.remote));
        match received.port {
            Port::Media => known.or_else(|| self.add_newcomer(received.from.remote)),
            _ => known.or_else(|| self.introduced_by(received.datagram.bytes)),
        }
    }

    fn at_address(&self, now: Time, address: SocketAddr) -> Option<SenderId> {
        let id = *self.by_address.get(&address)?;
        let has_drained =
            |(former, left_at): (SocketAddr, Time)| former == address && now - left_at >= DRAIN_TIME;
        (!self.senders[&id].former_address.is_some_and(has_drained)).then_some(id)
    }

    /// The sender that an agent on the repair port speaks for, where that has another address than its media.
    fn introduced_by(&mut self, bytes: &[u8]) -> Option<SenderId> {
        let name = named_flow(bytes);
        let is_named = |source: &SocketAddr| {
            Some(FlowAddr { source: *source, destination: self.address }.name()) == name
        };
        if let Some((_, &id)) = self.by_address.iter().find(|(source, _)| is_named(source)) {
            return Some(id);
        }
        // All flows to a group share its repair port, so a packet of another is no fault.
        let is_group = self.config.path == PathKind::Group;
        let Ok(hello) = Packet::parse(bytes, Role::Sender, self.config.key.as_ref()) else {
            return (!is_group).then_some(self.lanes[0]);
        };
        let (source, destination) = hello.introduced_flow()?;
        if is_group && destination != self.address {
            return None;
        }
        let has_its_media = |sender: &Sender| {
            sender.address == Some(source) || sender.receiver.streams().has_carried(hello.sample())
        };
        self.senders.iter().find(|(_, sender)| has_its_media(sender)).map(|(&id, _)| id)
    }

    fn give(&mut self, now: Time, id: SenderId, received: Received<'_>) -> Verdict {
        self.mark_ready(id);
        let sender = self.senders.get_mut(&id).expect("it has just been routed to");
        sender.heard = now;
        let peer = sender.receiver.peer_mut();
        peer.trust.demands_proof |= self.trust.demands_proof;
        peer.trust.filters_media |=
            self.trust.filters_media && peer.upstream().is_none() && !peer.is_proven();

        let verdict = sender.receiver.handle(now, ReceiverInput::Packet(received));
        let trust = sender.receiver.peer().trust;
        self.trust.demands_proof |= trust.demands_proof;
        self.trust.filters_media |= trust.filters_media;
        if sender.standing == Standing::Newcomer {
            let (rejected, first) = (mem::take(sender.receiver.rejected_mut()), self.lanes[0]);
            self.sender(first).receiver.rejected_mut().add(&rejected);
            self.mark_ready(first);
        }
        verdict
    }

    /// Files a sender under the session and the address that its receiver has accepted.
    fn index(&mut self, now: Time, id: SenderId) {
        let sender = &self.senders[&id];
        let (session, upstream) = (sender.receiver.peer().session(), sender.receiver.upstream());
        let moved_to =
            upstream.map(|upstream| upstream.remote).filter(|&address| sender.address != Some(address));
        if session != sender.session {
            let former = mem::replace(&mut self.sender(id).session, session);
            unlist(&mut self.by_session, former, id);
            self.by_session.extend(session.map(|session| (session, id)));
        }
        if let Some(address) = moved_to {
            self.move_to(now, id, address);
        }
    }

    fn move_to(&mut self, now: Time, id: SenderId, address: SocketAddr) {
        let sender = self.sender(id);
        let left = sender.address.replace(address).map(|left| (left, now));
        let drained = mem::replace(&mut sender.former_address, left);
        unlist(&mut self.by_address, drained.map(|(address, _)| address), id);

        let Some(other) = self.by_address.insert(address, id).filter(|&other| other != id) else { return };
        if self.senders[&other].session.is_none() {
            self.merge(id, other);
        }
    }

    /// The media that `other` has had turns out to be this sender's.
    fn merge(&mut self, id: SenderId, other: SenderId) {
        let other = self.remove(other);
        self.sender(id).receiver.merge(*other.receiver);
        let Standing::Lane(lane) = other.standing else { return };
        self.lanes[lane] = match self.senders[&id].standing {
            // The settings have built a receiver before.
            Standing::Lane(_) => self.add(Standing::Lane(lane)).unwrap_or(id),
            Standing::Newcomer | Standing::Refused => {
                self.sender(id).standing = other.standing;
                id
            }
        };
    }

    /// Gives a newcomer a lane, once it has media for the player.
    fn place(&mut self, now: Time, id: SenderId) {
        let sender = &self.senders[&id];
        if sender.standing != Standing::Newcomer || sender.receiver.stats().delivered == 0 {
            return;
        }
        let Some(lane) = self.free_lane(now) else {
            self.refused += sender.receiver.stats().delivered;
            self.sender(id).standing = Standing::Refused;
            return;
        };
        self.sender(id).standing = Standing::Lane(lane);
        if lane == self.lanes.len() {
            return self.lanes.push(id);
        }
        let former = mem::replace(&mut self.lanes[lane], id);
        let former = self.remove(former);
        self.sender(id).receiver.take_over_from(now, *former.receiver);
    }

    fn free_lane(&self, now: Time) -> Option<usize> {
        let is_gone =
            |sender: &Sender| sender.receiver.stats().delivered == 0 || now - sender.heard >= SENDER_TIMEOUT;
        let vacant = self.lanes.iter().position(|id| is_gone(&self.senders[id]));
        vacant.or((self.lanes.len() < MAX_FLOWS).then_some(self.lanes.len()))
    }

    fn add_newcomer(&mut self, address: SocketAddr) -> Option<SenderId> {
        if self.senders.len() >= self.lanes.len() + MAX_NEWCOMERS {
            let laneless =
                self.senders.iter().filter(|(_, sender)| !matches!(sender.standing, Standing::Lane(_)));
            let (&stalest, _) = laneless.min_by_key(|(_, sender)| sender.heard)?;
            self.remove(stalest);
        }
        let id = self.add(Standing::Newcomer).ok()?;
        if !self.by_session.is_empty() {
            self.sender(id).receiver.streams_mut().expect_known_sender();
        }
        self.sender(id).address = Some(address);
        self.by_address.insert(address, id);
        Some(id)
    }

    fn add(&mut self, standing: Standing) -> Result<SenderId, ConfigError> {
        let receiver = Box::new(self.config.clone().build(self.seeds.random())?);
        let sender = Sender {
            receiver,
            standing,
            heard: Time::ZERO,
            session: None,
            address: None,
            timeout: None,
            former_address: None,
        };
        self.next_id += 1;
        self.senders.insert(self.next_id, sender);
        Ok(self.next_id)
    }

    fn remove(&mut self, id: SenderId) -> Sender {
        let mut sender = self.senders.remove(&id).expect("only known senders are listed");
        self.timers.set(id, &mut sender.timeout, None);
        unlist(&mut self.by_session, sender.session, id);
        unlist(&mut self.by_address, sender.address, id);
        unlist(&mut self.by_address, sender.former_address.map(|(address, _)| address), id);
        sender
    }

    fn mark_ready(&mut self, id: SenderId) {
        if !self.ready.contains(&id) {
            self.ready.push(id);
        }
    }

    fn sender(&mut self, id: SenderId) -> &mut Sender {
        self.senders.get_mut(&id).expect("only known senders are listed")
    }
}

/// Takes a sender out of an index, unless another has taken its key since.
fn unlist<K: Ord>(index: &mut BTreeMap<K, SenderId>, key: Option<K>, id: SenderId) {
    if let Some(key) = key.filter(|key| index.get(key) == Some(&id)) {
        index.remove(&key);
    }
}
