//! The UDP flows that leave an interface, and which of them are protected.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;
use core::net::{IpAddr, SocketAddr};
use core::time::Duration;

use airmend_media::{Content, IpFragment, is_rtcp, is_rtps};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg32;

use super::agent_route::AgentRoute;
use super::choice::{Choice, FlowView, SenderHost, Unprotected};
use super::early::EarlyPackets;
use super::protected::ProtectedFlow;
use super::signature::{may_be_video, may_start_video};
use super::table::{ACTIVE_IDLE, FlowAddr, FlowEvent, FlowId, FlowPacket, FlowTable, INACTIVE_IDLE};
use crate::config::{Format, PathKind};
use crate::io::{Port, Received, Verdict};
use crate::sender::SenderInput;
use crate::time::Time;
use crate::wire::{is_from_receiver, is_own_packet, named_flow};

/// The most flows that are remembered at all. A busy router has some thousands.
pub(super) const MAX_KNOWN: usize = 8192;

/// The most flows that are classified at once, since each needs a sender's memory.
pub(super) const MAX_CLASSIFYING: usize = 64;

/// A flow that has not shown video in this many packets is left alone.
pub(super) const CLASSIFY_PACKETS: u64 = 400;

/// A classifier cannot read fragments. A flow is video if so many fragmented datagrams in a row start like it, as a
/// quarter of DNS answers do.
const VIDEO_STARTS: u8 = 5;

/// How long a flow is left alone before it is looked at again, and how long if it only waits for its turn.
pub(super) const RETRY: Duration = Duration::from_secs(60);
const RETRY_SOON: Duration = Duration::from_secs(1);

#[derive(Debug)]
enum State<T> {
    /// A lone packet is most often a lookup, so nothing is decided before a second, unless it may be video.
    New,
    /// The host has yet to choose. It may be video, so its packets are kept.
    Pending(EarlyPackets),
    /// Its sender looks for video, and sends nothing.
    Classifying {
        flow: Box<ProtectedFlow<T>>,
        until_packet: u64,
    },
    Protected(Box<ProtectedFlow<T>>),
    Unprotected {
        why: Unprotected,
        until: Time,
    },
}

#[derive(Debug)]
struct Flow<T> {
    state: State<T>,
    packets: u64,
    route: AgentRoute,
    /// Its packets come through [`SenderFlows::intercept`], so a tap's copies are ignored.
    is_intercepted: bool,
    has_reported_parity_port: bool,
    is_rtps: bool,
    /// Its latest fragmented datagrams that have started like video.
    video_starts: u8,
}

/// A sender for each flow that is to be protected. Call [`poll`](Self::poll) after input and at
/// [`poll_timeout`](Self::poll_timeout), and [`expire`](Self::expire) about once a second.
pub struct SenderFlows<H: SenderHost> {
    host: H,
    format: Format,
    hears_rtcp: bool,
    table: FlowTable<Flow<H::Context>>,
    classifying: usize,
    refused: u64,
    seeds: Pcg32,
}

impl<H: SenderHost> SenderFlows<H> {
    /// A table whose flows all use this format. The seed must differ from one start to the next.
    pub fn new(host: H, format: Format, seed: u64) -> Self {
        let seeds = Pcg32::seed_from_u64(seed);
        let hears_rtcp = format != Format::Native;
        Self { host, format, hears_rtcp, table: FlowTable::new(MAX_KNOWN), classifying: 0, refused: 0, seeds }
    }

    /// Has it show RTCP to its senders, as [`Feedback::Rtcp`](crate::Feedback::Rtcp) needs. A standard format does so anyway.
    pub fn hear_rtcp(&mut self) {
        self.hears_rtcp = true;
    }

    /// Takes a copy of a packet that has left, or of one that has come in: an agent's, or a player's RTCP.
    pub fn observe(&mut self, now: Time, packet: FlowPacket<'_>) {
        let FlowAddr { source, destination } = packet.addr;
        if self.hears_rtcp && is_rtcp(packet.datagram.bytes) {
            return self.on_rtcp(now, Received::new(Port::Media, source, packet.datagram));
        }
        if is_from_receiver(packet.datagram.bytes) {
            return self.on_call_port(now, &packet);
        }
        if is_own_packet(packet.datagram.bytes) {
            return self.on_senders_packet(&packet);
        }
        // Standard parity is RTP, and differs from media only by its ports.
        if self.host.may_have_sent(source) && self.with_parity_to(destination).is_some() {
            return;
        }
        let Some(id) = self.track(now, &packet) else { return };
        if self.table[id].flow.is_intercepted && !packet.is_fragment() {
            return;
        }

        let input = SenderInput::ObservedMedia(packet.datagram);
        let has_fragmented_video = self.table[id].flow.video_starts >= VIDEO_STARTS;

        match &mut self.table[id].flow.state {
            State::Pending(early) if !early.is_full() => early.push(now, packet.datagram),
            State::Classifying { flow, .. } => {
                flow.handle(now, input);
                if flow.sender.video().content() == Content::Video || has_fragmented_video {
                    self.protect(now, id, H::Rule::default());
                }
            }
            State::Protected(flow) if flow.is_enabled => {
                flow.handle(now, input);
                self.table.mark_ready(id);
            }
            _ => {}
        }
    }

    /// Takes a packet that waits for a verdict, since its flow's settings [hold media](crate::SenderConfig::holds_media).
    pub fn intercept(&mut self, now: Time, packet: FlowPacket<'_>) -> Verdict {
        // What leaves in fragments is never held, and the tap shows those.
        if !packet.fits(self.host.mtu()) || packet.is_fragment() {
            return Verdict::Forward;
        }
        let Some(id) = self.track(now, &packet) else { return Verdict::Forward };
        self.table[id].flow.is_intercepted = true;
        self.table.mark_ready(id);
        match self.protected_mut(id) {
            Some(flow) if flow.holds_media() && !is_own_packet(packet.datagram.bytes) => {
                flow.handle(now, SenderInput::Media(packet.datagram))
            }
            _ => Verdict::Forward,
        }
    }

    /// Takes a datagram from the port that agent packets are sent from.
    pub fn handle_feedback(&mut self, now: Time, received: Received<'_>) {
        let id = match named_flow(received.datagram.bytes) {
            Some(name) => self.table.find_by_name(name),
            // An agent with another key or version cannot name our flow, yet the operator should hear of it.
            None => self.table.started().find(|&id| self.destination(id) == received.from.remote.ip()),
        };
        if let Some(id) = id
            && self.take_feedback(now, id, received)
        {
            self.table[id].flow.route.on_direct_feedback();
        }
    }

    /// Has the next [`poll`](Self::poll) send all that is still held.
    pub fn shutdown(&mut self, now: Time) {
        for id in self.table.started().collect::<Vec<_>>() {
            self.handle(now, id, SenderInput::Shutdown);
            self.table.mark_ready(id);
        }
    }

    /// Hands to `drain` each flow that may have something to send, with the way for its agent packets.
    pub fn poll(
        &mut self,
        now: Time,
        mut drain: impl FnMut(FlowAddr, &mut AgentRoute, &mut ProtectedFlow<H::Context>),
    ) {
        self.table.poll(now, |entry| {
            let State::Protected(flow) = &mut entry.flow.state else { return None };
            drain(entry.addr, &mut entry.flow.route, flow);
            flow.sender.poll_timeout()
        });
    }

    /// The next change in the set of protected flows.
    pub fn poll_event(&mut self) -> Option<FlowEvent> {
        self.table.poll_event()
    }

    /// When [`poll`](Self::poll) is next needed.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.table.poll_timeout()
    }

    /// Forgets the flows that have ended, and returns those that were protected.
    pub fn expire(&mut self, now: Time) -> Vec<ProtectedFlow<H::Context>> {
        let idle_timeout = |flow: &Flow<_>| match flow.state {
            State::Protected(_) => ACTIVE_IDLE,
            _ => INACTIVE_IDLE,
        };
        let mut ended = Vec::new();
        for entry in self.table.expire(now, idle_timeout) {
            match entry.flow.state {
                State::Protected(flow) => ended.push(*flow),
                State::Pending(_) | State::Classifying { .. } => self.classifying -= 1,
                State::New | State::Unprotected { .. } => {}
            }
        }
        ended
    }

    /// Switches on or off the flows that `is_meant` picks, and returns how many there are.
    pub fn switch(&mut self, now: Time, is_meant: impl Fn(FlowAddr) -> bool, on: bool) -> usize {
        let meant: Vec<_> = self.table.ids().filter(|&id| is_meant(self.table[id].addr)).collect();
        for &id in &meant {
            match self.protected_mut(id) {
                Some(flow) => flow.is_enabled = on,
                None if on => self.protect(now, id, H::Rule::default()),
                None => self.leave(id, Unprotected::SwitchedOff, now + Duration::MAX),
            }
            self.table.mark_ready(id);
        }
        meant.len()
    }

    /// The flows on which a decision has been made, in the order of their addresses.
    pub fn iter(&self) -> impl Iterator<Item = (FlowAddr, FlowView<'_, H::Context>)> {
        self.table.ids().filter_map(|id| {
            let entry = &self.table[id];
            let view = match &entry.flow.state {
                State::Protected(flow) => FlowView::Protected(flow),
                &State::Unprotected { why, .. } => FlowView::Unprotected { why, packets: entry.flow.packets },
                State::New | State::Pending(_) | State::Classifying { .. } => return None,
            };
            Some((entry.addr, view))
        })
    }

    /// The flow with these addresses, if it is protected.
    pub fn get(&self, addr: FlowAddr) -> Option<&ProtectedFlow<H::Context>> {
        match &self.table[self.table.find(addr)?].flow.state {
            State::Protected(flow) => Some(flow),
            _ => None,
        }
    }

    /// The addresses of the protected flows.
    pub fn protected(&self) -> impl ExactSizeIterator<Item = FlowAddr> {
        self.table.started().map(|id| self.table[id].addr)
    }

    /// The protected flows themselves.
    pub fn protected_flows_mut(&mut self) -> impl Iterator<Item = &mut ProtectedFlow<H::Context>> {
        self.table.flows_mut().filter_map(|flow| match &mut flow.state {
            State::Protected(flow) => Some(&mut **flow),
            _ => None,
        })
    }

    /// How many flows it remembers, protected or not.
    pub fn known(&self) -> usize {
        self.table.len()
    }

    /// Times that a flow passed unprotected because a limit had been reached.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// Its host.
    pub fn host_mut(&mut self) -> &mut H {
        &mut self.host
    }

    /// Takes note of a sending agent's packet that leaves on a flow's own ports, unless it is ours.
    fn on_senders_packet(&mut self, packet: &FlowPacket<'_>) {
        if let Some(id) = self.table.find(packet.addr)
            && !self.protected_mut(id).is_some_and(|flow| flow.sender.has_written(packet.datagram.bytes))
        {
            self.table[id].flow.route.on_other_agent();
        }
    }

    /// Takes a receiver's packet that was sent to a flow's source: a relay's feedback, a call, or feedback to the answer to one.
    fn on_call_port(&mut self, now: Time, packet: &FlowPacket<'_>) {
        let FlowAddr { source: caller, destination: called } = packet.addr;
        let bytes = packet.datagram.bytes;
        // A relay speaks to the stream's own port, as it would to another relay.
        if let Some(id) = self.table.find(FlowAddr { source: called, destination: caller }) {
            if !self.table[id].flow.route.has_other_agent()
                && self.take_feedback(now, id, Received::new(Port::Repair, caller, packet.datagram))
            {
                self.table[id].flow.route.on_feedback_by_call(caller);
            }
            return;
        }
        if called.port() != self.host.repair_port() {
            return;
        }
        // So nothing is ever sent to a host that the stream does not go to.
        let runs_back = |&id: &FlowId| {
            let addr = self.table[id].addr;
            (addr.source.ip(), addr.destination.ip()) == (called.ip(), caller.ip())
        };
        if let Some(name) = named_flow(bytes) {
            if let Some(id) = self.table.find_by_name(name).filter(runs_back)
                && self.take_feedback(now, id, Received::new(Port::Repair, caller, packet.datagram))
            {
                self.table[id].flow.route.on_feedback_by_call(caller);
            }
            return;
        }
        for id in self.table.started().filter(runs_back).collect::<Vec<_>>() {
            if self
                .protected_mut(id)
                .is_some_and(|flow| flow.is_enabled && flow.sender.answer_call(now, bytes))
            {
                self.table[id].flow.route.on_call(caller);
                self.table.mark_ready(id);
            }
        }
    }

    /// Returns whether the flow's sender has accepted it.
    fn take_feedback(&mut self, now: Time, id: FlowId, received: Received<'_>) -> bool {
        self.table.mark_ready(id);
        self.protected_mut(id).is_some_and(|flow| {
            let before = flow.sender.stats().feedback_packets;
            flow.handle(now, SenderInput::Packet(received));
            flow.sender.stats().feedback_packets > before
        })
    }

    /// Counts a packet and moves its flow's state on. Returns the flow, unless the table is full.
    fn track(&mut self, now: Time, packet: &FlowPacket<'_>) -> Option<FlowId> {
        let id = self.table.find_for_packet(packet.addr).or_else(|| self.add(now, packet))?;
        let entry = &mut self.table[id];
        entry.last_seen = now;
        entry.flow.packets += 1;
        let fragment = IpFragment::parse(packet.datagram.bytes);
        if let Some(start) = fragment.map_or(Some(packet.datagram.bytes), |fragment| fragment.payload_start())
        {
            entry.flow.is_rtps = is_rtps(start);
            if fragment.is_some() {
                entry.flow.video_starts =
                    if may_start_video(start) { entry.flow.video_starts.saturating_add(1) } else { 0 };
            }
        }

        match &entry.flow.state {
            State::New if may_be_video(packet.datagram.bytes) && self.classifying < MAX_CLASSIFYING => {
                entry.flow.state = State::Pending(EarlyPackets::default());
                self.classifying += 1;
                self.decide(now, id);
            }
            State::New if entry.flow.packets == 1 => {}
            State::New | State::Pending(_) => self.decide(now, id),
            State::Classifying { until_packet, .. } if entry.flow.packets > *until_packet => {
                self.leave(id, Unprotected::NotVideo, now + RETRY);
            }
            State::Unprotected { until, .. } if *until <= now => entry.flow.state = State::New,
            _ => {}
        }
        Some(id)
    }

    fn add(&mut self, now: Time, packet: &FlowPacket<'_>) -> Option<FlowId> {
        if let Some(crowded) = self.with_parity_to(packet.addr.destination) {
            self.yield_parity_port(now, crowded);
        }
        let flow = Flow {
            state: State::New,
            packets: 0,
            route: AgentRoute::default(),
            is_intercepted: false,
            has_reported_parity_port: false,
            is_rtps: false,
            video_starts: 0,
        };
        let id = self.table.insert(now, packet.addr, flow);
        if id.is_none() {
            self.refused += 1;
        }
        id
    }

    fn decide(&mut self, now: Time, id: FlowId) {
        match self.host.choose(self.table[id].addr, self.table[id].flow.is_rtps) {
            Choice::Protect(rule) => self.protect(now, id, rule),
            Choice::ProtectIfVideo(rule) => self.classify(now, id, rule),
            Choice::Ignore => self.leave(id, Unprotected::NotChosen, now + RETRY),
            Choice::Pending => {}
        }
    }

    fn classify(&mut self, now: Time, id: FlowId, rule: H::Rule) {
        let has_turn =
            self.classifying < MAX_CLASSIFYING || matches!(self.table[id].flow.state, State::Pending(_));
        let flow = if has_turn { self.open(id, rule) } else { None };
        let Some(flow) = flow else {
            return self.leave(id, Unprotected::Waiting, now + RETRY_SOON);
        };
        let until_packet = self.table[id].flow.packets + CLASSIFY_PACKETS;
        self.table[id].flow.state = State::Classifying { flow, until_packet };
        self.classifying += 1;
    }

    /// Protects a flow with the sender that has classified it, or else with a new one under `rule`.
    fn protect(&mut self, now: Time, id: FlowId, rule: H::Rule) {
        let is_free = |to| self.table.ids().all(|other| self.table[other].addr.destination != to);
        if !self.parity_addresses(id).all(|to| to.is_some_and(is_free)) {
            return self.yield_parity_port(now, id);
        }
        let is_classified = matches!(self.table[id].flow.state, State::Classifying { .. });
        match if is_classified { self.take_sender(id) } else { self.open(id, rule) } {
            Some(flow) if self.table.start(id, self.table[id].addr.name()) => {
                self.table[id].flow.state = State::Protected(flow);
                self.table.mark_ready(id);
            }
            _ => {
                self.refused += 1;
                self.leave(id, Unprotected::LimitReached, now + RETRY);
            }
        }
    }

    /// A new sender, which has seen all that was kept of the flow.
    fn open(&mut self, id: FlowId, rule: H::Rule) -> Option<Box<ProtectedFlow<H::Context>>> {
        let addr = self.table[id].addr;
        let (mut config, context) = self.host.open(addr, rule);
        // On an interface, agent packets never share the media's port, which the player reads.
        config.path =
            if self.host.is_group(addr.destination.ip()) { PathKind::Group } else { PathKind::Beside };
        config.flow = Some((addr.source, addr.destination));
        config.ipv6 = addr.destination.is_ipv6();
        let mut sender = config.build(self.seeds.random()).ok()?;
        sender.observe_fragments();
        if let State::Pending(early) = &self.table[id].flow.state {
            for (at, datagram) in early.iter() {
                sender.handle(at, SenderInput::ObservedMedia(datagram));
            }
            self.take_sender(id);
        }
        Some(Box::new(ProtectedFlow::new(sender, context)))
    }

    fn yield_parity_port(&mut self, now: Time, id: FlowId) {
        if !mem::replace(&mut self.table[id].flow.has_reported_parity_port, true) {
            self.table.push_event(FlowEvent::ParityPortTaken(self.table[id].addr));
        }
        self.leave(id, Unprotected::ParityPortTaken, now + RETRY);
    }

    fn leave(&mut self, id: FlowId, why: Unprotected, until: Time) {
        self.take_sender(id);
        self.table[id].flow.state = State::Unprotected { why, until };
    }

    fn take_sender(&mut self, id: FlowId) -> Option<Box<ProtectedFlow<H::Context>>> {
        match mem::replace(&mut self.table[id].flow.state, State::New) {
            State::Classifying { flow, .. } => {
                self.classifying -= 1;
                Some(flow)
            }
            State::Pending(_) => {
                self.classifying -= 1;
                None
            }
            State::Protected(flow) => {
                self.table.stop(id);
                Some(flow)
            }
            State::New | State::Unprotected { .. } => None,
        }
    }

    /// Shows an RTCP packet to the flows that its sender may be playing. Each looks for its own SSRC.
    fn on_rtcp(&mut self, now: Time, rtcp: Received<'_>) {
        let may_play = |to: IpAddr| to == rtcp.from.remote.ip() || to.is_multicast();
        let played: Vec<_> = self.table.started().filter(|&id| may_play(self.destination(id))).collect();
        for id in played {
            self.handle(now, id, SenderInput::Packet(rtcp));
            self.table.mark_ready(id);
        }
    }

    fn handle(&mut self, now: Time, id: FlowId, input: SenderInput<'_>) {
        if let Some(flow) = self.protected_mut(id) {
            flow.handle(now, input);
        }
    }

    fn protected_mut(&mut self, id: FlowId) -> Option<&mut ProtectedFlow<H::Context>> {
        match &mut self.table[id].flow.state {
            State::Protected(flow) => Some(flow),
            _ => None,
        }
    }

    fn destination(&self, id: FlowId) -> IpAddr {
        self.table[id].addr.destination.ip()
    }

    fn parity_addresses(&self, id: FlowId) -> impl Iterator<Item = Option<SocketAddr>> {
        self.format.parity_addresses(self.table[id].addr.destination)
    }

    /// The protected flow whose standard parity goes to this address.
    fn with_parity_to(&self, address: SocketAddr) -> Option<FlowId> {
        if self.format == Format::Native {
            return None;
        }
        self.table.started().find(|&id| self.parity_addresses(id).any(|to| to == Some(address)))
    }
}
