//! An *envelope*: the packet of a tunnel, which has a header in the clear and one frame.

use alloc::vec::Vec;
use core::time::Duration;

use super::message::{Data, Part};
use super::packet::{FROM_RECEIVER, KEYED, MAGIC, Role, WIRE_VERSION};
use super::reader::{Reader, flag};
use crate::io::PathId;

const ENVELOPE: u8 = 0x08;
const ENCRYPTED: u8 = 0x10;
const CHECKED: u8 = 0x20;
const PATH_SHIFT: u8 = 6;

pub(super) const HEADER_BYTES: usize = 20;

/// The fields of a data frame that holds a part of a datagram, and of one that holds it all.
pub(crate) const PART_FIELDS: usize = 9;
pub(crate) const WHOLE_FIELDS: usize = 7;

const WHOLE: u8 = 1;
const PART: u8 = 2;
const PING: u8 = 3;
const ACK: u8 = 4;

/// Beside the frame's type.
const WANTS_ACK: u8 = 0x10;
const TWO_WAY: u8 = 0x20;
const HAS_RELEASED: u8 = 0x40;
const SPARE: u8 = 0x80;

/// A ping is padded, so that its answer is no larger.
const PING_PADDING: usize = 16;

/// The most padding that fits the smallest MTU.
const LARGE_PADDING: usize = 480;

/// What guards a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Protection {
    None,
    /// A checksum, where there is no key. An end uses it for data once the other has shown that it knows of it.
    Checked,
    Authenticated,
    Encrypted,
}

impl Protection {
    pub fn is_keyed(self) -> bool {
        matches!(self, Self::Authenticated | Self::Encrypted)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct EnvelopeHeader {
    pub from: Role,
    pub protection: Protection,
    pub path: PathId,
    /// Chosen at random each time an agent takes up a flow.
    pub session: u64,
    /// Counts the session's packets on this path. Its 48 bits last for 90 years at 100,000 packets a second.
    pub counter: u64,
}

impl EnvelopeHeader {
    /// The session that its sender has outside envelopes.
    pub fn bare_session(&self) -> u32 {
        (self.session >> 32) as u32
    }

    /// Whether a datagram has this session where an envelope does, whatever has become of the bytes before it.
    pub fn is_of_session(datagram: &[u8], session: u64) -> bool {
        datagram.get(MAGIC.len() + 2..).is_some_and(|rest| rest.starts_with(&session.to_be_bytes()))
    }

    pub fn read(datagram: &[u8]) -> Option<Self> {
        let mut reader = Reader(datagram.strip_prefix(&MAGIC)?);
        let [version, flags] = reader.array()?;
        if version != WIRE_VERSION || flags & ENVELOPE == 0 {
            return None;
        }
        Some(Self {
            from: if flags & FROM_RECEIVER == 0 { Role::Sender } else { Role::Receiver },
            protection: match (flags & KEYED != 0, flags & ENCRYPTED != 0) {
                (_, true) => Protection::Encrypted,
                (true, false) => Protection::Authenticated,
                (false, false) if flags & CHECKED != 0 => Protection::Checked,
                (false, false) => Protection::None,
            },
            path: PathId::from_index((flags >> PATH_SHIFT).into())?,
            session: reader.u64()?,
            counter: u64::from(reader.u16()?) << 32 | u64::from(reader.u32()?),
        })
    }

    pub(super) fn write(&self, packet: &mut Vec<u8>) {
        let flags = ENVELOPE
            | flag(self.from == Role::Receiver, FROM_RECEIVER)
            | flag(self.protection == Protection::Checked, CHECKED)
            | flag(self.protection.is_keyed(), KEYED)
            | flag(self.protection == Protection::Encrypted, ENCRYPTED)
            | (self.path.index() as u8) << PATH_SHIFT;
        packet.extend(MAGIC);
        packet.extend([WIRE_VERSION, flags]);
        packet.extend(self.session.to_be_bytes());
        packet.extend(&self.counter.to_be_bytes()[2..]);
    }
}

/// What has come by one path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ack<'a> {
    /// Unless it is zero, a ping must bring this back before the path is trusted.
    pub challenge: u32,
    /// The receiver's clock, in microseconds.
    pub stamp: u32,
    /// All data before this number has been passed on or given up. Nothing if none has come.
    pub released: Option<u32>,
    /// The low bits of the counter that the first step is about.
    pub first: u32,
    /// As in [`Arrivals`](super::Arrivals).
    pub age: Duration,
    pub steps: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Frame<'a> {
    Data(Data<'a>),
    /// Asks for an acknowledgement at once, and answers a challenge.
    Ping {
        response: u32,
        latency: Duration,
        /// Whether it has much padding, so that a train of them shows the path's rate.
        is_large: bool,
    },
    Ack(Ack<'a>),
}

/// What a sender says of itself in each frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FrameFlags {
    /// It has several paths, and steers by acknowledgements.
    pub wants_ack: bool,
    /// It hears a receiver, and so can answer a challenge.
    pub is_two_way: bool,
}

impl<'a> Frame<'a> {
    pub fn read(body: &'a [u8]) -> Option<(Self, FrameFlags)> {
        let mut reader = Reader(body);
        let first = reader.u8()?;
        let frame = match first & 0x0f {
            kind @ (WHOLE | PART) => {
                let (number, awaited) = (reader.u32()?, reader.u16()?);
                let part = if kind == WHOLE {
                    Part::WHOLE
                } else {
                    Part { index: reader.u8()?, count: reader.u8()? }
                };
                (part.index < part.count).then_some(Self::Data(Data {
                    number,
                    awaited,
                    is_spare: first & SPARE != 0,
                    part,
                    bytes: reader.0,
                }))?
            }
            PING => Self::Ping {
                response: reader.u32()?,
                latency: reader.micros()?,
                is_large: body.len() > LARGE_PADDING,
            },
            ACK => Self::Ack(Ack {
                challenge: reader.u32()?,
                stamp: reader.u32()?,
                released: Some(reader.u32()?).filter(|_| first & HAS_RELEASED != 0),
                first: reader.u32()?,
                age: reader.micros()?,
                steps: reader.0,
            }),
            _ => return None,
        };
        Some((frame, FrameFlags { wants_ack: first & WANTS_ACK != 0, is_two_way: first & TWO_WAY != 0 }))
    }

    pub(super) fn write(&self, flags: FrameFlags, packet: &mut Vec<u8>) {
        let flags = flag(flags.wants_ack, WANTS_ACK) | flag(flags.is_two_way, TWO_WAY);
        let micros = |span: Duration| u32::try_from(span.as_micros()).unwrap_or(u32::MAX);
        match *self {
            Self::Data(Data { number, awaited, is_spare, part, bytes }) => {
                packet.push(flags | flag(is_spare, SPARE) | if part == Part::WHOLE { WHOLE } else { PART });
                packet.extend(number.to_be_bytes());
                packet.extend(awaited.to_be_bytes());
                if part != Part::WHOLE {
                    packet.extend([part.index, part.count]);
                }
                packet.extend_from_slice(bytes);
            }
            Self::Ping { response, latency, is_large } => {
                packet.push(flags | PING);
                packet.extend([response, micros(latency)].map(u32::to_be_bytes).as_flattened());
                packet.resize(packet.len() + if is_large { LARGE_PADDING } else { PING_PADDING }, 0);
            }
            Self::Ack(Ack { challenge, stamp, released, first, age, steps }) => {
                packet.push(flags | ACK | flag(released.is_some(), HAS_RELEASED));
                let released = released.unwrap_or(0);
                packet.extend(
                    [challenge, stamp, released, first, micros(age)].map(u32::to_be_bytes).as_flattened(),
                );
                packet.extend_from_slice(steps);
            }
        }
    }
}
