//! The flows that come in on an interface, and how each finds its sending agent.
//!
//! Usually that agent speaks first, with a hello that names the flow. Behind a NAT the names differ, so the hello also
//! has the fingerprints of the flow's newest packets. If no hello gets in, this end *calls* the flow's source with such
//! fingerprints, which opens the way.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;
use core::net::{IpAddr, SocketAddr};
use core::time::Duration;

use arrayvec::ArrayVec;
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg32;

use super::early::EarlyPackets;
use super::inbound::{InboundFlow, Introduction, OPENING, Standing, State};
use super::signature::may_be_video;
use super::table::{
    ACTIVE_IDLE, FlowAddr, FlowEvent, FlowId, FlowPacket, FlowTable, INACTIVE_IDLE, MAX_FLOWS,
};
use crate::config::{ConfigError, PathKind, ReceiverConfig};
use crate::io::{PeerAddr, Port, Received, Transmit, TransmitKind, Verdict};
use crate::link::address::Strangers;
use crate::link::identity::Identity;
use crate::link::peer::MISMATCH_SPACING;
use crate::queue::TransmitQueue;
use crate::receiver::{Receiver, ReceiverInput};
use crate::stats::Rejections;
use crate::time::{Time, ms};
use crate::wire::{
    Chunk, Framing, Packet, PacketWriter, Rejection, Report, Role, SAMPLE_SIZE, flow_name, is_from_receiver,
    is_own_packet, named_flow,
};

/// The most flows without a sending agent that are remembered. Further ones just pass.
pub(super) const MAX_UNCLAIMED: usize = 256;

/// The most flows whose first packets are held at once.
const MAX_OPENING: usize = 16;

/// Calls for all flows together come no closer than this on average, after a burst of this many.
pub(super) const CALL_SPACING: Duration = ms(20);
pub(super) const CALL_BURST: u32 = 32;

/// A call with a key is this long.
const CALL_BYTES: usize = 100;

/// What [`ReceiverFlows`] needs to know from the host that it runs on.
pub trait ReceiverHost {
    /// What the host keeps beside each flow.
    type Context;

    /// Whether the user wants this flow repaired.
    fn is_wanted(&self, addr: FlowAddr) -> bool;

    /// Whether packets to this address reach several hosts. Only the host knows its broadcast addresses.
    fn is_group(&self, address: IpAddr) -> bool;

    /// Sets a flow up.
    fn open(&mut self, addr: FlowAddr) -> Self::Context;

    /// The interface's MTU.
    fn mtu(&self) -> usize;

    /// Whether it hands over the IP fragments of the flows that it lists.
    fn shows_fragments(&self) -> bool {
        false
    }
}

/// A receiver for each flow that a sending agent protects. Call [`poll`](Self::poll) after a batch of input and at
/// [`poll_timeout`](Self::poll_timeout), and [`expire`](Self::expire) about once a second.
///
/// The host hands it all agent packets, the packets of the flows that it lists, and those of new flows that look like RTP
/// or MPEG-TS. Where feedback has a local address, it is sent from there and from the repair port.
pub struct ReceiverFlows<H: ReceiverHost> {
    host: H,
    config: ReceiverConfig,
    repair_port: u16,
    table: FlowTable<InboundFlow<H::Context>>,
    refused: u64,
    /// The agent packets of no known flow that were dropped.
    rejected: Rejections,
    /// Writes calls, and the hello that answers a mismatch.
    writer: PacketWriter,
    strangers: Strangers,
    /// When all calls so far would have left, at their average spacing.
    calls_paid_at: Time,
    answers: TransmitQueue,
    seeds: Pcg32,
}

impl<H: ReceiverHost> ReceiverFlows<H> {
    /// A table for agent packets that come to `repair_port`. The seed must differ from one start to the next.
    pub fn new(host: H, config: ReceiverConfig, repair_port: u16, seed: u64) -> Result<Self, ConfigError> {
        config.check()?;
        let mut seeds = Pcg32::seed_from_u64(seed);
        let Identity { session, .. } = Identity::new(config.key.is_some(), seed, &mut seeds)?;
        let key = config.key.clone();
        let framing = Framing { from: Role::Receiver, session, flow: None, key, mtu: config.mtu, ipv6: true };
        Ok(Self {
            host,
            config,
            repair_port,
            table: FlowTable::new(MAX_FLOWS + MAX_UNCLAIMED),
            refused: 0,
            rejected: Rejections::default(),
            writer: PacketWriter::new(framing),
            strangers: Strangers::new(MISMATCH_SPACING),
            calls_paid_at: Time::ZERO,
            answers: TransmitQueue::default(),
            seeds,
        })
    }

    /// Takes a packet that waits for a verdict. Act on that, then have the returned flow [`release`] what it can.
    ///
    /// [`release`]: InboundFlow::release
    pub fn handle(
        &mut self,
        now: Time,
        packet: FlowPacket<'_>,
    ) -> (Verdict, Option<&mut InboundFlow<H::Context>>) {
        let is_from_agent =
            packet.addr.destination.port() == self.repair_port && is_own_packet(packet.datagram.bytes);
        let (verdict, id) = if is_from_agent {
            (Verdict::Consumed, self.on_agent_packet(now, &packet))
        } else {
            match self.find_or_add(now, &packet) {
                Some(id) => (self.on_media(now, id, &packet), Some(id)),
                None => (Verdict::Forward, None),
            }
        };
        let Some(id) = id else { return (verdict, None) };
        self.table.mark_ready(id);
        (verdict, Some(&mut self.table[id].flow))
    }

    /// Has the next [`poll`](Self::poll) deliver all that is still held.
    pub fn shutdown(&mut self, now: Time) {
        for id in self.table.ids().collect::<Vec<_>>() {
            let flow = &mut self.table[id].flow;
            flow.give_up_opening();
            if let State::Repaired(receiver) = &mut flow.state {
                receiver.handle(now, ReceiverInput::Shutdown);
            }
            self.table.mark_ready(id);
        }
    }

    /// Hands to `drain` each flow that may have something to [`transmit`](InboundFlow::transmit).
    pub fn poll(&mut self, now: Time, mut drain: impl FnMut(&mut InboundFlow<H::Context>)) {
        let hello = self.hello();
        self.table.poll(now, |entry| {
            let FlowAddr { source, destination } = entry.addr;
            if let Some(newest) = entry.flow.poll_call(now, CALL_BYTES)
                && self.calls_paid_at - now < CALL_BURST * CALL_SPACING
                && !self.host.is_group(destination.ip())
            {
                self.calls_paid_at = self.calls_paid_at.max(now) + CALL_SPACING;
                let sample: ArrayVec<_, SAMPLE_SIZE> = newest.take(SAMPLE_SIZE).collect();
                let remote = SocketAddr::new(source.ip(), self.repair_port);
                let to = PeerAddr { remote, local: Some(destination.ip()) };
                let call = self.writer.write(now, &[hello, Chunk::Sample(&sample)]);
                self.answers.push(TransmitKind::Feedback, Some(to), call.into());
            }
            drain(&mut entry.flow);
            entry.flow.deadline()
        });
    }

    /// The next datagram that no receiver has written: a call, or the answer to an agent with another key or version.
    pub fn poll_transmit(&mut self) -> Option<Transmit<'_>> {
        self.answers.pop()
    }

    /// The next change in the set of flows that a sending agent has introduced.
    pub fn poll_event(&mut self) -> Option<FlowEvent> {
        self.table.poll_event()
    }

    /// When [`poll`](Self::poll) is next needed.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.table.poll_timeout()
    }

    /// Forgets the flows that have ended, and returns them.
    pub fn expire(&mut self, now: Time) -> Vec<InboundFlow<H::Context>> {
        let idle_timeout = |flow: &InboundFlow<_>| match flow.state {
            State::Expected(_) => INACTIVE_IDLE,
            _ => ACTIVE_IDLE,
        };
        self.table.expire(now, idle_timeout).into_iter().map(|entry| entry.flow).collect()
    }

    /// Forgets every flow, and returns them. Each is taken up anew by its sender's next hello.
    pub fn clear(&mut self) -> Vec<InboundFlow<H::Context>> {
        self.table.remove_if(|_| true).into_iter().map(|entry| entry.flow).collect()
    }

    /// All flows in the order of their addresses, each with the time of its latest media packet or, without any, hello.
    pub fn iter(&self) -> impl Iterator<Item = (&InboundFlow<H::Context>, Time)> {
        self.table.ids().map(|id| (&self.table[id].flow, self.table[id].last_seen))
    }

    /// All flows, in an order that changes only as they come and go.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut InboundFlow<H::Context>> {
        self.table.flows_mut()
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

    /// Its host.
    pub fn host_mut(&mut self) -> &mut H {
        &mut self.host
    }

    fn hello(&self) -> Chunk<'static> {
        Chunk::Report(Report { latency: self.config.latency, ..Report::default() })
    }

    /// The flow that is to take a media packet.
    fn find_or_add(&mut self, now: Time, packet: &FlowPacket<'_>) -> Option<FlowId> {
        let known = self.table.find_for_packet(packet.addr);
        // The sender has seen only the fragments of such a datagram.
        if !packet.fits(self.host.mtu()) {
            let flow = &mut self.table[known?].flow;
            (flow.is_reassembled, flow.takes_fragments) = (true, false);
            flow.parts_mut().0?.set_sees_fragments(false);
            return None;
        }
        if known.is_some() {
            return known;
        }
        let unclaimed = self.table.len() - self.table.started().len();
        if unclaimed >= MAX_UNCLAIMED || !self.host.is_wanted(packet.addr) {
            return None;
        }
        let is_opening = |&id: &FlowId| matches!(self.table[id].flow.state, State::Opening { .. });
        let may_open = self.table.ids().filter(is_opening).count() < MAX_OPENING;
        let state = if may_open && may_be_video(packet.datagram.bytes) {
            State::Opening {
                until: now + OPENING.min(self.config.latency / 2),
                held: EarlyPackets::default(),
            }
        } else {
            State::Unclaimed(TransmitQueue::default())
        };
        self.insert(now, packet.addr, state)
    }

    fn insert(&mut self, now: Time, addr: FlowAddr, state: State) -> Option<FlowId> {
        let flow = InboundFlow::new(now, addr, state, self.host.open(addr));
        self.table.insert(now, addr, flow)
    }

    fn on_media(&mut self, now: Time, id: FlowId, packet: &FlowPacket<'_>) -> Verdict {
        if let State::Expected(introduction) = self.table[id].flow.state {
            // Other flows reach us only once the host has been told of them, so their first packets have passed.
            self.start_receiver(now, id, introduction, may_be_video(packet.datagram.bytes));
        }
        let entry = &mut self.table[id];
        entry.last_seen = now;
        let flow = &mut entry.flow;
        flow.on_media(now, packet.datagram);
        match &mut flow.state {
            _ if packet.is_fragment() && !flow.takes_fragments => Verdict::Forward,
            State::Repaired(receiver) => {
                let received = Received::new(Port::Media, packet.addr.source, packet.datagram);
                receiver.handle(now, ReceiverInput::Packet(received))
            }
            State::Opening { held, .. } => {
                held.push(now, packet.datagram);
                if held.is_full() {
                    flow.give_up_opening();
                }
                Verdict::Consumed
            }
            State::Unclaimed(_) | State::Expected(_) => Verdict::Forward,
        }
    }

    /// Returns the flow that has taken an agent packet.
    fn on_agent_packet(&mut self, now: Time, packet: &FlowPacket<'_>) -> Option<FlowId> {
        let bytes = packet.datagram.bytes;
        if is_from_receiver(bytes) {
            // It is a call, or feedback after one, for a sending agent on or behind this host.
            return None;
        }
        let spoken_to = packet.addr.destination.ip();
        let known = named_flow(bytes).and_then(|name| self.table.find_by_name(name)).filter(|&id| {
            self.table[id].addr.destination.ip() == spoken_to && self.table[id].flow.receiver().is_some()
        });
        let id = known.or_else(|| self.on_hello(now, packet))?;
        let agent = self.agent_of(packet);
        let entry = &mut self.table[id];
        let flow = &mut entry.flow;
        flow.on_agent_packet(now);
        if flow.standing() == Standing::Expected {
            entry.last_seen = now;
            return None;
        }
        let State::Repaired(receiver) = &mut flow.state else { return None };
        receiver.handle(now, ReceiverInput::Packet(Received::new(Port::Repair, agent, packet.datagram)));
        Some(id)
    }

    /// An answer must come from the address that was spoken to, or a firewall would take it for a stranger's.
    fn agent_of(&mut self, packet: &FlowPacket<'_>) -> PeerAddr {
        let spoken_to = packet.addr.destination.ip();
        PeerAddr { remote: packet.addr.source, local: (!self.host.is_group(spoken_to)).then_some(spoken_to) }
    }

    /// Takes up the flow that a hello introduces, and returns it if its media has come.
    fn on_hello(&mut self, now: Time, packet: &FlowPacket<'_>) -> Option<FlowId> {
        let hello = match Packet::parse(packet.datagram.bytes, Role::Sender, self.config.key.as_ref()) {
            Ok(hello) => hello,
            Err(rejection) => {
                self.on_rejection(now, packet, rejection);
                return None;
            }
        };
        let (source, destination) = hello.introduced_flow()?;
        let named = FlowAddr { source, destination };
        let name = flow_name(source, destination);
        let introduction = Introduction {
            named,
            agent: self.agent_of(packet),
            numbers_fragments: hello.chunks().any(|chunk| matches!(chunk, Chunk::Fragments)),
        };

        // An agent speaks only for flows to the host that it writes to.
        let is_candidate = |&id: &FlowId| {
            let entry = &self.table[id];
            entry.addr.destination.ip() == packet.addr.destination.ip()
                && !matches!(entry.flow.state, State::Expected(_))
        };
        let by_name = self.table.find(named).filter(is_candidate);
        let by_content = || {
            self.table.ids().filter(is_candidate).find(|&id| self.table[id].flow.has_carried(hello.sample()))
        };
        let Some(id) = by_name.or_else(by_content) else {
            self.expect(now, introduction, packet.addr.destination.ip());
            return None;
        };

        // The name may be that of a flow that was expected under it, or that a NAT has since moved.
        if let Some(former) = self.table.find_by_name(name) {
            self.table.stop(former);
        }
        self.table.stop(id);
        if !self.table.start(id, name) {
            self.refused += 1;
            return None;
        }
        let is_opening = matches!(self.table[id].flow.state, State::Opening { .. });
        self.start_receiver(now, id, introduction, is_opening);
        Some(id)
    }

    /// Has the host look out for a flow that has been introduced.
    fn expect(&mut self, now: Time, introduction: Introduction, spoken_to: IpAddr) {
        let addr = introduction.named;
        let is_plausible =
            addr.destination.ip() == spoken_to && addr.source.is_ipv4() == addr.destination.is_ipv4();
        if !is_plausible || !self.host.is_wanted(addr) {
            return;
        }
        if let Some(id) = self.table.find_by_name(addr.name()) {
            self.table[id].last_seen = now;
        } else if self.table.started().len() >= MAX_FLOWS {
            self.refused += 1;
        } else if let Some(id) =
            self.table.find(addr).or_else(|| self.insert(now, addr, State::Expected(introduction)))
        {
            self.table.start(id, addr.name());
        }
    }

    /// Gives a flow a new receiver. `has_seen_all` says that none of its packets has passed without us.
    fn start_receiver(&mut self, now: Time, id: FlowId, introduction: Introduction, has_seen_all: bool) {
        let addr = self.table[id].addr;
        let mut config = self.config.clone();
        config.path =
            if self.host.is_group(addr.destination.ip()) { PathKind::Group } else { PathKind::Beside };
        config.flow = Some((introduction.named.source, introduction.named.destination));
        config.ipv6 = addr.destination.is_ipv6();
        config.waits_for_start = has_seen_all;
        let mut receiver: Receiver =
            config.build(self.seeds.random()).expect("the settings have been checked");
        receiver.peer_mut().move_way_back(introduction.agent);

        let InboundFlow { state, is_reassembled, takes_fragments, .. } = &mut self.table[id].flow;
        *takes_fragments = introduction.numbers_fragments && self.host.shows_fragments() && !*is_reassembled;
        receiver.set_sees_fragments(*takes_fragments);

        match mem::replace(state, State::Expected(introduction)) {
            State::Opening { held, .. } => {
                for (at, datagram) in held.iter() {
                    receiver.receive_held(at, Received::new(Port::Media, addr.source, datagram));
                }
            }
            State::Repaired(former) => receiver.take_over_from(now, *former),
            State::Unclaimed(_) | State::Expected(_) => {}
        }
        *state = State::Repaired(Box::new(receiver));
    }

    /// The other agent learns of a mismatch only from a packet of ours, so that is answered, with no more bytes than came.
    fn on_rejection(&mut self, now: Time, packet: &FlowPacket<'_>, rejection: Rejection) {
        self.rejected.count(rejection);
        if !matches!(rejection, Rejection::Key | Rejection::Version(_)) {
            return;
        }
        let agent = self.agent_of(packet);
        if !self.strangers.on_datagram(now, agent, packet.datagram.bytes.len()) {
            return;
        }
        let hello = self.writer.write(now, &[self.hello()]);
        if self.strangers.admit_answer(now, hello.len()) {
            self.answers.push(TransmitKind::Feedback, Some(agent), hello.into());
        }
    }
}
