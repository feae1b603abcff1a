//! The flows that sending agents introduce on an interface, each with its receiver.

use alloc::vec::Vec;
use core::net::SocketAddr;
use core::time::Duration;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg32;

use super::table::{
    ACTIVE_IDLE, FlowAddr, FlowEvent, FlowId, FlowPacket, FlowTable, INACTIVE_IDLE, MAX_FLOWS,
};
use crate::config::{ConfigError, ReceiverConfig};
use crate::io::{Port, Received, Transmit, TransmitKind, TransmitQueue, Verdict};
use crate::receiver::{Receiver, ReceiverInput};
use crate::stats::Rejections;
use crate::time::Time;
use crate::wire::{Packet, Rejection, Role, introduced_flow, is_own_packet, named_flow};

/// An agent with another key or version is answered at most this often, which is how often it says hello.
pub(super) const MISMATCH_INTERVAL: Duration = Duration::from_secs(1);

/// What [`ReceiverFlows`] needs to know from the host that it runs on.
pub trait ReceiverHost {
    /// What the host keeps beside each receiver.
    type Context;

    /// Whether the user wants this flow repaired.
    fn is_wanted(&self, addr: FlowAddr) -> bool;

    /// Sets a flow up.
    fn open(&mut self, addr: FlowAddr) -> Self::Context;

    /// The interface's MTU.
    fn mtu(&self) -> usize;
}

/// A flow's receiver, with whatever the caller keeps beside it.
#[derive(Debug)]
#[non_exhaustive]
pub struct RepairedFlow<T> {
    /// Its addresses.
    pub addr: FlowAddr,
    /// Its receiver.
    pub receiver: Receiver,
    /// The time to live of its latest media packet. Until one has come, nothing is recovered: a hello alone must not
    /// let anyone have packets injected.
    pub ttl: Option<u8>,
    /// The caller's own.
    pub context: T,
}

/// A receiver for each flow that a hello has introduced. Call [`poll`](Self::poll) after a batch of input and at
/// [`poll_timeout`](Self::poll_timeout), and [`expire`](Self::expire) about once a second.
pub struct ReceiverFlows<H: ReceiverHost> {
    host: H,
    config: ReceiverConfig,
    repair_port: u16,
    table: FlowTable<RepairedFlow<H::Context>>,
    refused: u64,
    /// The agent packets of no known flow that were dropped.
    rejected: Rejections,
    /// Writes the hello that answers a mismatch. It takes no packets.
    responder: Receiver,
    next_answer: Time,
    answers: TransmitQueue,
    seeds: Pcg32,
}

impl<H: ReceiverHost> ReceiverFlows<H> {
    /// A table for agent packets that come to `repair_port`. The seed must differ from one start to the next.
    pub fn new(host: H, config: ReceiverConfig, repair_port: u16, seed: u64) -> Result<Self, ConfigError> {
        let mut seeds = Pcg32::seed_from_u64(seed);
        Ok(Self {
            host,
            responder: config.clone().build(seeds.random())?,
            config,
            repair_port,
            table: FlowTable::new(MAX_FLOWS),
            refused: 0,
            rejected: Rejections::default(),
            next_answer: Time::ZERO,
            answers: TransmitQueue::default(),
            seeds,
        })
    }

    /// Takes a packet that waits for a verdict. Act on that, then send what the returned flow has [`released`].
    ///
    /// [`released`]: RepairedFlow::released
    pub fn handle(
        &mut self,
        now: Time,
        packet: FlowPacket<'_>,
    ) -> (Verdict, Option<&mut RepairedFlow<H::Context>>) {
        let (id, port) =
            if packet.addr.destination.port() == self.repair_port && is_own_packet(packet.datagram.bytes) {
                let Some(id) = self.on_agent_packet(now, &packet) else { return (Verdict::Consumed, None) };
                (id, Port::Repair)
            } else {
                let Some(id) = self.on_media(now, &packet) else { return (Verdict::Forward, None) };
                (id, Port::Media)
            };
        self.table.mark_ready(id);
        let flow = &mut self.table[id].flow;
        let received = Received::new(port, packet.addr.source, packet.datagram);
        (flow.receiver.handle(now, ReceiverInput::Packet(received)), Some(flow))
    }

    /// Has the next [`poll`](Self::poll) deliver all that is still held.
    pub fn shutdown(&mut self, now: Time) {
        for id in self.table.ids().collect::<Vec<_>>() {
            self.table[id].flow.receiver.handle(now, ReceiverInput::Shutdown);
            self.table.mark_ready(id);
        }
    }

    /// Hands to `drain` each flow that may have something to send.
    pub fn poll(&mut self, now: Time, mut drain: impl FnMut(&mut RepairedFlow<H::Context>)) {
        self.table.poll(now, |entry| {
            drain(&mut entry.flow);
            entry.flow.receiver.poll_timeout()
        });
    }

    /// The next datagram that belongs to no flow: the answer to an agent with another key or version.
    pub fn poll_transmit(&mut self) -> Option<Transmit<'_>> {
        self.answers.pop()
    }

    /// The next change in the set of flows.
    pub fn poll_event(&mut self) -> Option<FlowEvent> {
        self.table.poll_event()
    }

    /// When [`poll`](Self::poll) is next needed.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.table.poll_timeout()
    }

    /// Forgets the flows that have ended, and returns them.
    pub fn expire(&mut self, now: Time) -> Vec<RepairedFlow<H::Context>> {
        let idle_timeout =
            |flow: &RepairedFlow<_>| if flow.ttl.is_some() { ACTIVE_IDLE } else { INACTIVE_IDLE };
        self.table.expire(now, idle_timeout).into_iter().map(|entry| entry.flow).collect()
    }

    /// All flows, in the order of their addresses.
    pub fn iter(&self) -> impl Iterator<Item = &RepairedFlow<H::Context>> {
        self.table.ids().map(|id| &self.table[id].flow)
    }

    /// How many flows it has.
    pub fn known(&self) -> usize {
        self.table.len()
    }

    /// Times that a hello was turned down because the table was full.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// The agent packets of no known flow that were dropped.
    pub fn rejected(&self) -> &Rejections {
        &self.rejected
    }

    /// Returns the flow that is to take a media packet.
    fn on_media(&mut self, now: Time, packet: &FlowPacket<'_>) -> Option<FlowId> {
        // The sender has not seen a datagram that went in fragments either.
        let id = self.table.find_for_packet(packet.addr).filter(|_| packet.fits(self.host.mtu()))?;
        let entry = &mut self.table[id];
        entry.last_seen = now;
        entry.flow.ttl = Some(packet.ttl);
        Some(id)
    }

    /// Returns the flow that is to take an agent packet.
    fn on_agent_packet(&mut self, now: Time, packet: &FlowPacket<'_>) -> Option<FlowId> {
        let known = named_flow(packet.datagram.bytes)
            .and_then(|name| self.table.find_by_name(name))
            .filter(|&id| self.table[id].addr.destination.ip() == packet.addr.destination.ip());
        if let Some(id) = known {
            return self.table[id].flow.ttl.map(|_| id);
        }
        match introduced_flow(packet.datagram.bytes, self.config.key.as_ref()) {
            Some((source, destination)) => self.on_hello(now, FlowAddr { source, destination }, packet.addr),
            None => self.on_unknown(now, packet),
        }
        None
    }

    /// Takes up the flow that a hello introduces. `hello` is the way that the hello itself took.
    fn on_hello(&mut self, now: Time, addr: FlowAddr, hello: FlowAddr) {
        // An agent speaks only for flows to the host that it writes to.
        let is_plausible = addr.destination.ip() == hello.destination.ip()
            && addr.source.is_ipv4() == addr.destination.is_ipv4();
        if !is_plausible || !self.host.is_wanted(addr) || self.table.is_name_taken(addr) {
            return;
        }
        match self.open(addr, hello.source).and_then(|flow| self.table.insert(now, addr, flow)) {
            Some(id) => _ = self.table.start(id),
            None => self.refused += 1,
        }
    }

    fn open(&mut self, addr: FlowAddr, agent: SocketAddr) -> Option<RepairedFlow<H::Context>> {
        if self.table.is_full() {
            return None;
        }
        let mut config = self.config.clone();
        config.path = addr.path_kind();
        config.flow = Some((addr.source, addr.destination));
        config.ipv6 = addr.destination.is_ipv6();
        let mut receiver = config.build(self.seeds.random()).ok()?;
        receiver.report_to(agent.into());
        Some(RepairedFlow { addr, receiver, ttl: None, context: self.host.open(addr) })
    }

    /// Counts what is wrong with a packet of no known flow. The other agent learns of a mismatch only from a packet of
    /// ours, so that is answered, with no more bytes than came.
    fn on_unknown(&mut self, now: Time, packet: &FlowPacket<'_>) {
        let bytes = packet.datagram.bytes;
        let Err(rejection) = Packet::parse(bytes, Role::Sender, self.config.key.as_ref()) else { return };
        self.rejected.count(rejection);
        if !matches!(rejection, Rejection::Key | Rejection::Version(_)) || now < self.next_answer {
            return;
        }
        self.next_answer = now + MISMATCH_INTERVAL;
        if let Some(hello) = self.responder.write_hello(now).filter(|hello| hello.len() <= bytes.len()) {
            self.answers.push(TransmitKind::Feedback, Some(packet.addr.source.into()), hello.into());
        }
    }
}

impl<T> RepairedFlow<T> {
    /// The next datagram that the latest packet has released. Unlike `poll_transmit` it runs no timers, so it is cheap
    /// to call for each packet. That lets the next one in order be forwarded in place, and not queue behind these.
    pub fn released(&mut self) -> Option<Transmit<'_>> {
        self.receiver.pop_transmit()
    }
}
