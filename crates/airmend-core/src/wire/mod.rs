//! The packets that agents exchange: a header, chunks, and a checksum. `docs/wire-format.md` is the reference.

mod chunk;
mod outbox;
mod reader;
mod seal;
#[cfg(test)]
mod tests;

use core::net::SocketAddr;

pub(crate) use chunk::{Chunk, GapCause, Part, Repair, Report, Request, StreamId, Terms};
pub(crate) use outbox::Outbox;
use reader::Reader;
pub use seal::Key;
pub(crate) use seal::ReplayWindow;
use xxhash_rust::xxh3::xxh3_64;

/// The version of the wire format that this release speaks.
pub const WIRE_VERSION: u8 = 1;

/// RFC 9443 leaves the first byte unassigned, so this is not RTP, STUN, DTLS or QUIC, nor is it MPEG-TS.
const MAGIC: [u8; 4] = *b"\x0aair";

const FROM_RECEIVER: u8 = 0x01;
const NAMES_FLOW: u8 = 0x02;
const KEYED: u8 = 0x04;

/// Whether a datagram claims to be a packet of ours, of any version.
pub fn is_own_packet(datagram: &[u8]) -> bool {
    datagram.starts_with(&MAGIC)
}

/// The name of the flow between these addresses, which both agents work out alike.
pub fn flow_name(source: SocketAddr, destination: SocketAddr) -> u32 {
    xxh3_64([source, destination].map(chunk::address_bytes).as_flattened()) as u32
}

/// The flow that a packet of ours names, if any. The rest of the packet is not checked.
pub fn named_flow(datagram: &[u8]) -> Option<u32> {
    let mut reader = Reader(datagram.strip_prefix(&MAGIC)?);
    let [version, flags, ..] = reader.array::<14>()?;
    reader.u32().filter(|_| version == WIRE_VERSION && flags & NAMES_FLOW != 0)
}

/// The source and destination of the flow that a sound hello from a sender speaks for.
pub fn introduced_flow(datagram: &[u8], key: Option<&Key>) -> Option<(SocketAddr, SocketAddr)> {
    let packet = Packet::parse(datagram, Role::Sender, key).ok()?;
    let ends = packet.chunks().find_map(|chunk| {
        if let Chunk::Flow(source, destination) = chunk { Some((source, destination)) } else { None }
    })?;
    (packet.header.flow == Some(flow_name(ends.0, ends.1))).then_some(ends)
}

/// Which agent wrote a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Sender,
    Receiver,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub from: Role,
    /// Chosen at random, and never zero, each time an agent takes up a flow.
    pub session: u32,
    /// Counts the session's packets.
    pub counter: u32,
    /// The writer's clock, in microseconds.
    pub stamp: u32,
    pub flow: Option<u32>,
}

/// Why a packet of ours was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    Malformed,
    Version(u8),
    Key,
    Replay,
}

/// Counts the packets of ours that an agent had to drop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rejections {
    /// Cut short, corrupted, or sent to the wrong kind of agent.
    pub malformed: u64,
    /// In a version of the format that this release does not speak.
    pub wrong_version: u64,
    /// Sealed with another key, or with none where one is set, or the other way round.
    pub wrong_key: u64,
    /// Authentic, but seen before.
    pub replayed: u64,
    /// The version of the latest such packet.
    pub their_version: Option<u8>,
}

impl Rejections {
    pub(crate) fn count(&mut self, rejection: Rejection) {
        match rejection {
            Rejection::Malformed => self.malformed += 1,
            Rejection::Key => self.wrong_key += 1,
            Rejection::Replay => self.replayed += 1,
            Rejection::Version(theirs) => {
                self.wrong_version += 1;
                self.their_version = Some(theirs);
            }
        }
    }
}

/// A packet whose checksum and chunks have all been checked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Packet<'a> {
    pub header: Header,
    body: &'a [u8],
}

impl<'a> Packet<'a> {
    pub fn parse(datagram: &'a [u8], from: Role, key: Option<&Key>) -> Result<Self, Rejection> {
        let claims_key = match datagram.strip_prefix(&MAGIC) {
            Some([WIRE_VERSION, flags, ..]) if flags & !(FROM_RECEIVER | NAMES_FLOW | KEYED) == 0 => {
                flags & KEYED != 0
            }
            Some(&[other, ..]) if other != WIRE_VERSION => return Err(Rejection::Version(other)),
            _ => return Err(Rejection::Malformed),
        };
        match seal::verify(key, datagram).filter(|_| claims_key == key.is_some()) {
            Some(covered) => Self::parse_covered(covered, from).ok_or(Rejection::Malformed),
            None if claims_key || key.is_some() && seal::verify(None, datagram).is_some() => {
                Err(Rejection::Key)
            }
            None => Err(Rejection::Malformed),
        }
    }

    fn parse_covered(covered: &'a [u8], from: Role) -> Option<Self> {
        let mut reader = Reader(covered.get(MAGIC.len() + 1..)?);
        let flags = reader.u8().filter(|flags| (flags & FROM_RECEIVER != 0) == (from == Role::Receiver))?;
        let (session, counter, stamp) = (reader.u32()?, reader.u32()?, reader.u32()?);
        let flow = if flags & NAMES_FLOW == 0 { None } else { Some(reader.u32()?) };
        let packet = Self { header: Header { from, session, counter, stamp, flow }, body: reader.0 };
        while !reader.0.is_empty() {
            Chunk::read(&mut reader)?;
        }
        Some(packet)
    }

    pub fn chunks(&self) -> impl Iterator<Item = Chunk<'a>> + use<'a> {
        let mut reader = Reader(self.body);
        core::iter::from_fn(move || Chunk::read(&mut reader))
    }
}
