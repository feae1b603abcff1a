//! The bounded table of flows that both roles keep, with their names, timers and idle expiry.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::fmt;
use core::net::SocketAddr;
use core::ops::{Index, IndexMut};
use core::time::Duration;

use airmend_media::IpFragment;

use super::timers::Timers;
use crate::io::{Datagram, header_bytes};
use crate::time::Time;
use crate::wire::flow_name;

/// The most flows that one interface's agent protects or repairs.
pub const MAX_FLOWS: usize = 256;

/// How long such a flow may be silent. It is Linux's own timeout for a UDP flow without replies.
pub(super) const ACTIVE_IDLE: Duration = Duration::from_secs(30);

/// How long any other flow may be silent: one that is not protected, or whose media has never come.
pub(super) const INACTIVE_IDLE: Duration = Duration::from_secs(5);

/// Enough for every flow to start and stop between two polls. Only a caller that never polls loses events.
const MAX_EVENTS: usize = 4 * MAX_FLOWS;

/// The two ends of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowAddr {
    /// Where it comes from.
    pub source: SocketAddr,
    /// Where it goes.
    pub destination: SocketAddr,
}

impl FlowAddr {
    /// What agent packets call it.
    pub(super) fn name(self) -> u32 {
        flow_name(self.source, self.destination)
    }
}

impl fmt::Display for FlowAddr {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} -> {}", self.source, self.destination)
    }
}

/// A UDP datagram on an interface, or an IP fragment in the form of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlowPacket<'a> {
    /// Its addresses.
    pub addr: FlowAddr,
    /// What it holds.
    pub datagram: Datagram<'a>,
}

impl<'a> FlowPacket<'a> {
    /// A packet with these parts.
    pub fn new(addr: FlowAddr, datagram: impl Into<Datagram<'a>>) -> Self {
        Self { addr, datagram: datagram.into() }
    }

    /// Whether it has crossed the link in one packet.
    pub(super) fn fits(&self, mtu: usize) -> bool {
        self.datagram.bytes.len() + header_bytes(self.addr.source.is_ipv6()) <= mtu || self.is_fragment()
    }

    pub(super) fn is_fragment(&self) -> bool {
        IpFragment::parse(self.datagram.bytes).is_some()
    }
}

/// A change in the set of flows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FlowEvent {
    /// This flow is now protected, or repaired.
    Started(FlowAddr),
    /// It no longer is.
    Stopped(FlowAddr),
    /// This flow is left alone, since its standard parity has no free port. Reported once for a flow.
    ParityPortTaken(FlowAddr),
}

/// A flow's place in the table, so that a packet costs one lookup. It is valid until the flow is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FlowId(usize);

#[derive(Debug)]
pub(super) struct Entry<T> {
    pub addr: FlowAddr,
    /// When its latest media packet came.
    pub last_seen: Time,
    pub flow: T,
    name: Option<u32>,
    timeout: Option<Time>,
    /// Whether it is in the list of flows that need polling.
    is_ready: bool,
}

/// Any flow can be found by its addresses. A *started* one also has a name, by which agent packets find it.
#[derive(Debug)]
pub(super) struct FlowTable<T> {
    capacity: usize,
    slots: Vec<Option<Entry<T>>>,
    free: Vec<FlowId>,
    /// Trees, since no choice of addresses can make them slow.
    by_addr: BTreeMap<FlowAddr, FlowId>,
    by_name: BTreeMap<u32, FlowId>,
    /// The flow that was last looked up. Video comes in bursts, so the next packet is most often its too.
    latest: Option<FlowId>,
    timers: Timers<FlowId>,
    ready: VecDeque<FlowId>,
    events: VecDeque<FlowEvent>,
}

impl<T> FlowTable<T> {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            slots: Vec::new(),
            free: Vec::new(),
            by_addr: BTreeMap::new(),
            by_name: BTreeMap::new(),
            latest: None,
            timers: Timers::default(),
            ready: VecDeque::new(),
            events: VecDeque::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.by_addr.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= self.capacity
    }

    /// Adds a flow that is not there yet, unless the table is full.
    pub fn insert(&mut self, now: Time, addr: FlowAddr, flow: T) -> Option<FlowId> {
        if self.is_full() {
            return None;
        }
        let id = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            FlowId(self.slots.len() - 1)
        });
        self.slots[id.0] =
            Some(Entry { addr, last_seen: now, flow, name: None, timeout: None, is_ready: false });
        self.by_addr.insert(addr, id);
        Some(id)
    }

    /// Removes the flows that have been silent for longer than each may be, and returns them.
    pub fn expire(&mut self, now: Time, idle_timeout: impl Fn(&T) -> Duration) -> Vec<Entry<T>> {
        self.remove_if(|entry| now - entry.last_seen > idle_timeout(&entry.flow))
    }

    pub fn remove_if(&mut self, has_ended: impl Fn(&Entry<T>) -> bool) -> Vec<Entry<T>> {
        let ended: Vec<_> = self.ids().filter(|&id| has_ended(&self[id])).collect();
        let mut entries = Vec::new();
        for id in ended {
            let addr = self[id].addr;
            self.stop(id);
            self.by_addr.remove(&addr);
            let mut timeout = self[id].timeout;
            self.timers.set(id, &mut timeout, None);
            self.free.push(id);
            entries.extend(self.slots[id.0].take());
        }
        self.latest = None;
        entries
    }

    pub fn find(&self, addr: FlowAddr) -> Option<FlowId> {
        self.by_addr.get(&addr).copied()
    }

    /// As [`find`](Self::find), and quicker for a run of one flow's packets.
    pub fn find_for_packet(&mut self, addr: FlowAddr) -> Option<FlowId> {
        if self.latest.is_none_or(|id| self[id].addr != addr) {
            self.latest = self.find(addr);
        }
        self.latest
    }

    pub fn find_by_name(&self, name: u32) -> Option<FlowId> {
        self.by_name.get(&name).copied()
    }

    /// All flows, in the order of their addresses.
    pub fn ids(&self) -> impl Iterator<Item = FlowId> {
        self.by_addr.values().copied()
    }

    pub fn flows_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().flatten().map(|entry| &mut entry.flow)
    }

    pub fn started(&self) -> impl ExactSizeIterator<Item = FlowId> {
        self.by_name.values().copied()
    }

    /// Gives a flow a name. Returns false if that is taken, or [`MAX_FLOWS`] have been started.
    pub fn start(&mut self, id: FlowId, name: u32) -> bool {
        if self.by_name.len() >= MAX_FLOWS || self.by_name.contains_key(&name) {
            return false;
        }
        self.by_name.insert(name, id);
        self[id].name = Some(name);
        self.push_event(FlowEvent::Started(self[id].addr));
        true
    }

    /// Takes a flow's name away, if it has one.
    pub fn stop(&mut self, id: FlowId) {
        if let Some(name) = self[id].name.take() {
            self.by_name.remove(&name);
            self.push_event(FlowEvent::Stopped(self[id].addr));
        }
    }

    pub fn push_event(&mut self, event: FlowEvent) {
        if self.events.len() >= MAX_EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(event);
    }

    pub fn poll_event(&mut self) -> Option<FlowEvent> {
        self.events.pop_front()
    }

    /// Has the next [`poll`](Self::poll) visit this flow.
    pub fn mark_ready(&mut self, id: FlowId) {
        if let Some(entry) = &mut self.slots[id.0]
            && !entry.is_ready
        {
            entry.is_ready = true;
            self.ready.push_back(id);
        }
    }

    /// Visits, once each, the flows that have had input or whose timers have run out. `visit` returns the next deadline.
    pub fn poll(&mut self, now: Time, mut visit: impl FnMut(&mut Entry<T>) -> Option<Time>) {
        for id in self.timers.due(now) {
            if self.slots[id.0].as_ref().is_some_and(|entry| !entry.is_ready) {
                self.ready.push_back(id);
            }
        }
        while let Some(id) = self.ready.pop_front() {
            let Some(entry) = &mut self.slots[id.0] else { continue };
            entry.is_ready = false;
            let deadline = visit(entry);
            self.timers.set(id, &mut entry.timeout, deadline);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.timers.earliest()
    }
}

impl<T> Index<FlowId> for FlowTable<T> {
    type Output = Entry<T>;

    fn index(&self, id: FlowId) -> &Entry<T> {
        self.slots[id.0].as_ref().expect("an id is not kept past its flow's removal")
    }
}

impl<T> IndexMut<FlowId> for FlowTable<T> {
    fn index_mut(&mut self, id: FlowId) -> &mut Entry<T> {
        self.slots[id.0].as_mut().expect("an id is not kept past its flow's removal")
    }
}
