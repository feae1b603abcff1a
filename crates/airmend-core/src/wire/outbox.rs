//! Gathers chunks into packets that fit the MTU.

use alloc::vec::Vec;

use super::{
    Chunk, FROM_RECEIVER, Header, KEYED, Key, MAGIC, NAMES_FLOW, Role, WIRE_VERSION, flow_name, seal,
};
use crate::{Config, Time};

#[derive(Debug)]
pub(crate) struct Outbox {
    /// The header of the packet being written.
    header: Header,
    key: Option<Key>,
    body: Vec<u8>,
    packet: Vec<u8>,
    mtu: usize,
    ip_header: usize,
}

impl Outbox {
    pub fn new(from: Role, session: u32, config: &Config) -> Self {
        let header = Header {
            from,
            session,
            counter: 1,
            stamp: 0,
            flow: config.flow.map(|(source, destination)| flow_name(source, destination)),
        };
        Self {
            header,
            key: config.key.clone(),
            body: Vec::new(),
            packet: Vec::new(),
            mtu: config.mtu,
            ip_header: config.header_bytes(),
        }
    }

    pub fn set_mtu(&mut self, mtu: usize) {
        self.mtu = mtu;
    }

    pub fn session(&self) -> u32 {
        self.header.session
    }

    /// The counter of the next packet.
    pub fn counter(&self) -> u32 {
        self.header.counter
    }

    /// The IP bytes of a packet without its chunks.
    pub fn overhead(&self) -> usize {
        self.ip_header + 18 + 4 * usize::from(self.header.flow.is_some()) + seal::len(self.key.as_ref())
    }

    /// The most bytes of chunks in one packet.
    pub fn capacity(&self) -> usize {
        self.mtu - self.overhead()
    }

    /// The IP bytes of the packet as it stands.
    pub fn cost(&self) -> usize {
        if self.body.is_empty() { 0 } else { self.overhead() + self.body.len() }
    }

    /// Adds a chunk if the packet then costs no more than `limit` IP bytes and fits the MTU.
    #[must_use]
    pub fn push(&mut self, chunk: &Chunk<'_>, limit: usize) -> bool {
        let before = self.body.len();
        chunk.write(&mut self.body);
        let fits = self.cost() <= limit.min(self.mtu);
        if !fits {
            self.body.truncate(before);
        }
        fits
    }

    /// Finishes the packet, if it has any chunk.
    pub fn seal(&mut self, now: Time) -> Option<&[u8]> {
        if self.body.is_empty() {
            return None;
        }
        let Header { from, session, counter, flow, .. } = self.header;
        let flags = if from == Role::Receiver { FROM_RECEIVER } else { 0 }
            | flow.map_or(0, |_| NAMES_FLOW)
            | self.key.as_ref().map_or(0, |_| KEYED);
        self.packet.clear();
        self.packet.extend(MAGIC);
        self.packet.extend([WIRE_VERSION, flags]);
        self.packet
            .extend([session, counter, now.stamp()].into_iter().chain(flow).flat_map(u32::to_be_bytes));
        self.packet.append(&mut self.body);
        self.packet.extend(seal::compute(self.key.as_ref(), &self.packet));
        self.header.counter = counter.wrapping_add(1);
        Some(&self.packet)
    }
}
