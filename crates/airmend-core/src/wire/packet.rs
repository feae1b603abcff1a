//! An agent packet's header, and the checks on a packet as a whole.

use core::net::SocketAddr;

use xxhash_rust::xxh3::xxh3_64;

use super::auth::{self, Key};
use super::chunk::{self, Chunk};
use super::message::{Call, Delivery, SAMPLE_SIZE, SessionParams};
use super::reader::Reader;
use crate::fec::Fingerprint;

/// The version of the wire format that this release speaks.
pub const WIRE_VERSION: u8 = 1;

/// How agent packets start. RFC 9443 leaves the first byte unassigned, so this is not RTP, STUN, DTLS or QUIC, nor is it MPEG-TS.
pub const MAGIC: [u8; 4] = *b"\x0aair";

pub(super) const FROM_RECEIVER: u8 = 0x01;
pub(super) const NAMES_FLOW: u8 = 0x02;
pub(super) const KEYED: u8 = 0x04;

/// Whether a datagram claims to be an agent packet, of any version.
pub fn is_own_packet(datagram: &[u8]) -> bool {
    datagram.starts_with(&MAGIC)
}

/// The name of the flow between these addresses, which both agents work out alike.
pub(crate) fn flow_name(source: SocketAddr, destination: SocketAddr) -> u32 {
    xxh3_64([source, destination].map(chunk::address_bytes).as_flattened()) as u32
}

/// The flow that an agent packet names, if any. The rest of the packet is not checked.
pub(crate) fn named_flow(datagram: &[u8]) -> Option<u32> {
    let mut reader = Reader(datagram.strip_prefix(&MAGIC)?);
    let [version, flags, ..] = reader.array::<14>()?;
    reader.u32().filter(|_| version == WIRE_VERSION && flags & NAMES_FLOW != 0)
}

/// The session that an agent packet or an envelope claims. Nothing else is checked.
pub(crate) fn claimed_session(datagram: &[u8]) -> Option<u32> {
    let mut reader = Reader(datagram.strip_prefix(&MAGIC)?);
    let [version, _flags] = reader.array()?;
    reader.u32().filter(|_| version == WIRE_VERSION)
}

/// Whether an agent packet claims to be a receiver's. The rest of the packet is not checked.
pub(crate) fn is_from_receiver(datagram: &[u8]) -> bool {
    matches!(datagram.strip_prefix(&MAGIC), Some([WIRE_VERSION, flags, ..]) if flags & FROM_RECEIVER != 0)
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

/// Why an agent packet was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rejection {
    Malformed,
    Version(u8),
    Key,
    /// Only one of the two ends encrypts.
    Encryption,
    Replay,
    /// Without a key, it is from a session that is not the sender's. That is usual around a restart, and is not counted.
    OtherSender,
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
        match auth::verify(key, datagram).filter(|_| claims_key == key.is_some()) {
            Some(covered) => Self::parse_covered(covered, from).ok_or(Rejection::Malformed),
            None if claims_key || key.is_some() && auth::verify(None, datagram).is_some() => {
                Err(Rejection::Key)
            }
            None => Err(Rejection::Malformed),
        }
    }

    fn parse_covered(covered: &'a [u8], from: Role) -> Option<Self> {
        let mut reader = Reader(covered.get(MAGIC.len() + 1..)?);
        let flags = reader.u8().filter(|flags| (flags & FROM_RECEIVER != 0) == (from == Role::Receiver))?;
        let session = reader.u32()?;
        let counter = reader.u32()?;
        let stamp = reader.u32()?;
        let flow = if flags & NAMES_FLOW == 0 { None } else { Some(reader.u32()?) };
        let packet = Self { header: Header { from, session, counter, stamp, flow }, body: reader.0 };
        while !reader.0.is_empty() {
            Chunk::read(&mut reader)?;
        }
        Some(packet)
    }

    pub fn delivery(&self) -> Option<Delivery> {
        self.chunks()
            .find_map(|chunk| if let Chunk::Delivery(delivery) = chunk { Some(delivery) } else { None })
    }

    pub fn holds_replies(&self) -> bool {
        matches!(self.chunks().next(), Some(Chunk::Reply(_)))
    }

    pub fn call(&self) -> Option<Call> {
        self.chunks().find_map(|chunk| if let Chunk::Call(call) = chunk { Some(call) } else { None })
    }

    pub fn holds_symbol(&self) -> bool {
        self.chunks().any(|chunk| matches!(chunk, Chunk::Repair(..)))
    }

    /// The source and destination of the flow that it speaks for, if it is a hello.
    pub fn introduced_flow(&self) -> Option<(SocketAddr, SocketAddr)> {
        let (source, destination) = self.chunks().find_map(|chunk| match chunk {
            Chunk::Flow(source, destination) => Some((source, destination)),
            _ => None,
        })?;
        (self.header.flow == Some(flow_name(source, destination))).then_some((source, destination))
    }

    pub fn params(&self) -> Option<SessionParams> {
        self.chunks().find_map(|chunk| if let Chunk::Params(params) = chunk { Some(params) } else { None })
    }

    /// Its sample of the flow's packets, cut to size. It is empty if there is none.
    pub fn sample(&self) -> &'a [Fingerprint] {
        let sample = self
            .chunks()
            .find_map(|chunk| if let Chunk::Sample(sample) = chunk { Some(sample) } else { None });
        sample.map_or(&[], |sample| &sample[..sample.len().min(SAMPLE_SIZE)])
    }

    pub fn chunks(&self) -> impl Iterator<Item = Chunk<'a>> + use<'a> {
        let mut reader = Reader(self.body);
        core::iter::from_fn(move || Chunk::read(&mut reader))
    }
}
