//! Gathers chunks into packets that fit the MTU.

use alloc::vec::Vec;
use core::net::SocketAddr;

use super::auth::{self, Key};
use super::chunk::Chunk;
use super::packet::{FROM_RECEIVER, KEYED, MAGIC, NAMES_FLOW, Role, WIRE_VERSION, flow_name};
use super::reader::flag;
use crate::io::header_bytes;
use crate::time::Time;

/// The magic, version, flags, session, counter and stamp.
const FIXED_HEADER: usize = 18;

/// What all packets of one session have in common.
#[derive(Debug)]
pub(crate) struct Framing {
    pub from: Role,
    pub session: u32,
    pub flow: Option<(SocketAddr, SocketAddr)>,
    pub key: Option<Key>,
    pub mtu: usize,
    pub ipv6: bool,
}

#[derive(Debug)]
pub(crate) struct PacketWriter {
    framing: Framing,
    flow_name: Option<u32>,
    counter: u32,
    chunks: Vec<u8>,
    packet: Vec<u8>,
}

impl PacketWriter {
    pub fn new(framing: Framing) -> Self {
        let flow_name = framing.flow.map(|(source, destination)| flow_name(source, destination));
        Self { framing, flow_name, counter: 1, chunks: Vec::new(), packet: Vec::new() }
    }

    /// Has its packets name the flow as the other end does, unless the flow's addresses were given.
    pub fn adopt_flow_name(&mut self, name: Option<u32>) {
        if self.framing.flow.is_none() && self.chunks.is_empty() {
            self.flow_name = name;
        }
    }

    pub fn set_mtu(&mut self, mtu: usize) {
        self.framing.mtu = mtu;
    }

    /// A whole packet of a few small chunks.
    pub fn write(&mut self, now: Time, chunks: &[Chunk<'_>]) -> &[u8] {
        for chunk in chunks {
            _ = self.push(chunk, usize::MAX);
        }
        self.finish(now).unwrap_or_default()
    }

    /// The counter of the next packet.
    pub fn counter(&self) -> u32 {
        self.counter
    }

    /// The IP bytes of a packet without its chunks.
    pub fn overhead(&self) -> usize {
        let name = if self.flow_name.is_some() { size_of::<u32>() } else { 0 };
        header_bytes(self.framing.ipv6) + FIXED_HEADER + name + auth::len(self.framing.key.as_ref())
    }

    /// The most bytes of chunks in one packet.
    pub fn capacity(&self) -> usize {
        self.framing.mtu - self.overhead()
    }

    /// The IP bytes of the packet as it stands.
    pub fn cost(&self) -> usize {
        if self.chunks.is_empty() { 0 } else { self.overhead() + self.chunks.len() }
    }

    /// Adds a chunk if the packet then costs no more than `limit` IP bytes and fits the MTU.
    #[must_use]
    pub fn push(&mut self, chunk: &Chunk<'_>, limit: usize) -> bool {
        let before = self.chunks.len();
        chunk.write(&mut self.chunks);
        let fits = self.cost() <= limit.min(self.framing.mtu);
        if !fits {
            self.chunks.truncate(before);
        }
        fits
    }

    /// Finishes the packet, if it has any chunk.
    pub fn finish(&mut self, now: Time) -> Option<&[u8]> {
        if self.chunks.is_empty() {
            return None;
        }
        self.packet.clear();
        self.packet.extend(MAGIC);
        self.packet.extend([WIRE_VERSION, self.flags()]);
        for word in [self.framing.session, self.counter, now.stamp()].into_iter().chain(self.flow_name) {
            self.packet.extend(word.to_be_bytes());
        }
        self.packet.append(&mut self.chunks);
        self.packet.extend(auth::compute(self.framing.key.as_ref(), &self.packet));
        self.counter = self.counter.wrapping_add(1);
        Some(&self.packet)
    }

    fn flags(&self) -> u8 {
        flag(self.framing.from == Role::Receiver, FROM_RECEIVER)
            | flag(self.flow_name.is_some(), NAMES_FLOW)
            | flag(self.framing.key.is_some(), KEYED)
    }
}
