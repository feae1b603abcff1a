//! The messages inside a packet. Each is a type, a length and a body; unknown types are skipped.

use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};
use core::time::Duration;

use airmend_gf::MAX_WINDOW;

use super::arrivals::Arrivals;
use super::message::{
    Call, Data, Delivery, GapCause, LATENCY_RANGE, MAX_CHANNELS, Nack, Part, Reply, ReplyAck, Report,
    SessionParams, Start, StreamId, StreamSet, WaitSetting,
};
use super::piece::LargeDatagrams;
use super::reader::{Reader, flag};
use crate::fec::{Fingerprint, Fragment, LARGEST_PROTECTED, MAX_STRIDE, RepairSymbol, SYMBOL_HEADER, Window};
use crate::incident::{Cause, Incident, IncidentKind, Notice};
use crate::io::{PathId, PathRole};
use crate::time::Time;

const REPAIR: u8 = 1;
const ANNOUNCE: u8 = 2;
const PROBE: u8 = 3;
const GAP: u8 = 4;
const PARAMS: u8 = 5;
const REPAIR_ADVERT: u8 = 6;
const FLOW: u8 = 7;
const REPORT: u8 = 8;
const NACK: u8 = 9;
const ARRIVALS: u8 = 10;
const START: u8 = 11;
const SAMPLE: u8 = 12;
const KEY_FRAME: u8 = 13;
const DELIVERY: u8 = 14;
const REPLY: u8 = 15;
const REPLY_ACK: u8 = 16;
const CALL: u8 = 17;
const ANNOUNCE_CHANNEL: u8 = 18;
const INCIDENT: u8 = 19;
const FRAGMENTS: u8 = 20;

/// The flags of the parameters.
const GROUP: u8 = 0x01;
const WANTS_RUNS: u8 = 0x02;
const WANTS_ARRIVALS: u8 = 0x04;
const COUNTS_QUEUEING: u8 = 0x08;
const WITHHOLDS_PROBES: u8 = 0x10;
const MENDS_REPLIES: u8 = 0x20;
const SHEDS: u8 = 0x40;
const FOLLOWS_PAUSE: u8 = 0x80;

/// The flags of a delivery.
const DECLARES_VIDEO: u8 = 0x01;
const HAS_DEFAULT_LATENCY: u8 = 0x02;
const SEES_FRAGMENTS: u8 = 0x04;
const JOINS_PIECES: u8 = 0x08;

/// The flags of a NACK.
const WANTS_ANNOUNCEMENT: u8 = 0x01;
const LACKS_TAIL: u8 = 0x02;

/// Set beside the row, which needs only seven bits.
const HAS_SKIP: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "a box would cost an allocation for each packet")]
pub(crate) enum Chunk<'a> {
    Repair(StreamId, RepairSymbol<'a>),
    /// Binds consecutive numbers of the announced stream to fingerprints.
    Announce {
        channel: u8,
        first: u32,
        fingerprints: &'a [Fingerprint],
    },
    /// Says where a stream ends for now, which shows a loss at its tail.
    Probe {
        stream: StreamId,
        end: u32,
        wants_answer: bool,
    },
    Gap {
        stream: StreamId,
        first: u32,
        count: u16,
        cause: GapCause,
    },
    Params(SessionParams),
    /// Tells a group that this many symbols over these numbers are on their way, as NORM does (RFC 5740).
    RepairAdvert {
        stream: StreamId,
        first: u32,
        count: u16,
        symbols: u8,
    },
    /// The source and destination behind the packet's flow name.
    Flow(SocketAddr, SocketAddr),
    Report(Report),
    Nack(Nack<'a>),
    Arrivals(Arrivals<'a>),
    Start(Start),
    /// Some of a flow's newest packets. They identify it where a NAT has changed its addresses.
    Sample(&'a [Fingerprint]),
    /// These numbers are a frame that needs no earlier one. Once it is whole and `slack` has passed, earlier gaps are given up.
    KeyFrame {
        stream: StreamId,
        first: u32,
        count: u16,
        slack: Duration,
    },
    Delivery(Delivery),
    Reply(Reply<'a>),
    ReplyAck(ReplyAck),
    Call(Call),
    Incident(Notice),
    /// The sender is on an interface, and numbers IP fragments as it does datagrams.
    Fragments,

    /// A type from a later release.
    Unknown,
}

impl<'a> Chunk<'a> {
    /// The stream that a sender's chunk is about, if any.
    pub fn stream(&self) -> Option<StreamId> {
        match *self {
            Self::Announce { channel, .. } => Some(StreamId::announced(channel)),
            Self::Repair(stream, _)
            | Self::Probe { stream, .. }
            | Self::Gap { stream, .. }
            | Self::RepairAdvert { stream, .. }
            | Self::KeyFrame { stream, .. }
            | Self::Start(Start { stream, .. }) => Some(stream),
            _ => None,
        }
    }

    /// Reads one chunk, or nothing if it is malformed. A body of fixed size may have more behind it.
    pub(super) fn read(packet: &mut Reader<'a>) -> Option<Self> {
        let kind = packet.u8()?;
        let len = packet.u16()?;
        let body = &mut Reader(packet.bytes(len.into())?);
        Some(match kind {
            REPAIR => Self::Repair(read_stream(body)?, read_repair(body)?),
            ANNOUNCE | ANNOUNCE_CHANNEL => {
                let channel = if kind == ANNOUNCE { 0 } else { read_stream(body)?.channel };
                let (first, (fingerprints, [])) = (body.u32()?, body.0.as_chunks()) else { return None };
                Self::Announce { channel, first, fingerprints }
            }
            PROBE => Self::Probe {
                stream: read_stream(body)?,
                end: body.u32()?,
                wants_answer: body.u8()? & 1 != 0,
            },
            GAP => Self::Gap {
                stream: read_stream(body)?,
                first: body.u32()?,
                count: body.u16()?,
                cause: if body.u8()? == 0 { GapCause::NeverSent } else { GapCause::Abandoned },
            },
            PARAMS => Self::Params(SessionParams {
                heard: body.u32()?,
                latency: read_latency(body)?,
                round_trip: body.micros()?,
                report_interval: body.micros()?,
                nack_delay: body.micros()?,
                nack_jitter: body.micros()?,
                nack_tries: body.u8()?,
                group: body.0.first()? & GROUP != 0,
                wants_runs: body.0.first()? & WANTS_RUNS != 0,
                wants_arrivals: body.0.first()? & WANTS_ARRIVALS != 0,
                counts_queueing: body.0.first()? & COUNTS_QUEUEING != 0,
                mends_replies: body.0.first()? & MENDS_REPLIES != 0,
                sheds: body.0.first()? & SHEDS != 0,
                follows_pause: body.0.first()? & FOLLOWS_PAUSE != 0,
                withholds_probes: body.u8()? & WITHHOLDS_PROBES != 0,
                max_wait: read_latency(body).unwrap_or_default(),
                video: core::iter::from_fn(|| read_stream(body)).collect(),
            }),
            REPAIR_ADVERT => Self::RepairAdvert {
                stream: read_stream(body)?,
                first: body.u32()?,
                count: body.u16()?,
                symbols: body.u8()?,
            },
            FLOW => Self::Flow(read_address(body)?, read_address(body)?),
            REPORT => Self::Report(Report {
                heard: body.u32()?,
                latency: read_latency(body)?,
                echo: body.u32()?,
                echo_age: body.micros()?,
                echo_excess: body.micros()?,
                expected: body.u32()?,
                lost: body.u32()?,
                bursts: body.u32()?,
                residual: body.u32()?,
                longer_runs: body
                    .array::<14>()
                    .map(|bytes| core::array::from_fn(|run| u16::from_be_bytes(bytes.as_chunks().0[run]))),
            }),
            NACK => Self::Nack(Nack {
                stream: read_stream(body)?,
                seen: body.u32()?,
                accounted: body.u32()?,
                wants_announcement: body.0.first()? & WANTS_ANNOUNCEMENT != 0,
                lacks_tail: body.u8()? & LACKS_TAIL != 0,
                first: body.u32()?,
                bitmap: body.0,
            }),
            ARRIVALS => Self::Arrivals(Arrivals {
                stream: read_stream(body)?,
                released: body.u32()?,
                lost_behind: body.u16()?,
                first: body.u32()?,
                age: body.micros()?,
                steps: body.0,
            }),
            START => Self::Start(Start {
                stream: read_stream(body)?,
                first: body.u32()?,
                fingerprint: body.array()?,
            }),
            SAMPLE => Self::Sample(body.0.as_chunks().0),
            KEY_FRAME => Self::KeyFrame {
                stream: read_stream(body)?,
                first: body.u32()?,
                count: body.u16()?,
                slack: body.micros()?,
            },
            DELIVERY => Self::Delivery(read_delivery(body)?),
            FRAGMENTS => Self::Fragments,
            REPLY => Self::Reply(read_reply(body)?),
            REPLY_ACK => Self::ReplyAck(ReplyAck {
                heard: body.u32()?,
                released: body.u32()?,
                newest: body.u32()?,
                arrived: body.u64()?,
                needed_repeat: body.u8()? & 1 != 0,
            }),
            CALL => Self::Call(Call {
                caller: body.u32()?,
                turn: body.u32()?,
                cookie: body.u64()?,
                path: PathId::from_index(body.u8()?.into())?,
                is_over: body.u8()? & 1 != 0,
                roles: body
                    .array()?
                    .map(|role| PathRole::ALL.get(usize::from(role).checked_sub(1)?).copied()),
            }),
            INCIDENT => read_notice(body).map_or(Self::Unknown, Self::Incident),
            _ => Self::Unknown,
        })
    }

    pub(super) fn write(&self, packet: &mut Vec<u8>) {
        let start = packet.len();
        packet.extend([0; 3]);
        packet[start] = self.write_body(packet);
        let len = (packet.len() - start - 3) as u16;
        packet[start + 1..start + 3].copy_from_slice(&len.to_be_bytes());
    }

    /// Returns the chunk's type.
    fn write_body(&self, body: &mut Vec<u8>) -> u8 {
        match *self {
            Self::Repair(stream, RepairSymbol { window, row, fragment, bytes }) => {
                write_stream_and_word(body, stream, window.first as u32);
                let has_skip = if window.skip == 0 { 0 } else { HAS_SKIP };
                body.extend([
                    window.count,
                    window.stride,
                    row & !HAS_SKIP | has_skip,
                    fragment.index,
                    fragment.count,
                ]);
                body.extend(fragment.total.to_be_bytes());
                if window.skip != 0 {
                    body.extend(&window.skip.reverse_bits().to_be_bytes()[..window.count.div_ceil(8).into()]);
                }
                body.extend(bytes);
                REPAIR
            }
            Self::Announce { channel, first, fingerprints } => {
                if channel > 0 {
                    write_stream(body, StreamId::announced(channel));
                }
                write_words(body, [first]);
                body.extend(fingerprints.as_flattened());
                if channel > 0 { ANNOUNCE_CHANNEL } else { ANNOUNCE }
            }
            Self::Probe { stream, end, wants_answer } => {
                write_stream_and_word(body, stream, end);
                body.push(wants_answer.into());
                PROBE
            }
            Self::Gap { stream, first, count, cause } => {
                write_stream_and_word(body, stream, first);
                body.extend(count.to_be_bytes());
                body.push((cause == GapCause::Abandoned).into());
                GAP
            }
            Self::Params(params) => {
                write_words(body, [params.heard, micros(params.latency), micros(params.round_trip)]);
                write_words(
                    body,
                    [params.report_interval, params.nack_delay, params.nack_jitter].map(micros),
                );
                let flags = flag(params.group, GROUP)
                    | flag(params.wants_runs, WANTS_RUNS)
                    | flag(params.wants_arrivals, WANTS_ARRIVALS)
                    | flag(params.counts_queueing, COUNTS_QUEUEING)
                    | flag(params.withholds_probes, WITHHOLDS_PROBES)
                    | flag(params.mends_replies, MENDS_REPLIES)
                    | flag(params.sheds, SHEDS)
                    | flag(params.follows_pause, FOLLOWS_PAUSE);
                body.extend([params.nack_tries, flags]);
                if params.video != StreamSet::default() {
                    write_words(body, [micros(params.max_wait)]);
                    params.video.iter().for_each(|stream| write_stream(body, stream));
                }
                PARAMS
            }
            Self::RepairAdvert { stream, first, count, symbols } => {
                write_stream_and_word(body, stream, first);
                body.extend(count.to_be_bytes());
                body.push(symbols);
                REPAIR_ADVERT
            }
            Self::Flow(source, destination) => {
                body.extend(address_bytes(source));
                body.extend(address_bytes(destination));
                FLOW
            }
            Self::Report(report) => {
                write_words(body, [report.heard, micros(report.latency), report.echo]);
                write_words(body, [report.echo_age, report.echo_excess].map(micros));
                write_words(body, [report.expected, report.lost, report.bursts, report.residual]);
                body.extend(report.longer_runs.into_iter().flatten().flat_map(u16::to_be_bytes));
                REPORT
            }
            Self::Nack(Nack { stream, seen, accounted, wants_announcement, lacks_tail, first, bitmap }) => {
                write_stream_and_word(body, stream, seen);
                write_words(body, [accounted]);
                body.push(flag(wants_announcement, WANTS_ANNOUNCEMENT) | flag(lacks_tail, LACKS_TAIL));
                write_words(body, [first]);
                body.extend(bitmap);
                NACK
            }
            Self::Arrivals(Arrivals { stream, released, lost_behind, first, age, steps }) => {
                write_stream_and_word(body, stream, released);
                body.extend(lost_behind.to_be_bytes());
                write_words(body, [first, micros(age)]);
                body.extend(steps);
                ARRIVALS
            }
            Self::Start(Start { stream, first, fingerprint }) => {
                write_stream_and_word(body, stream, first);
                body.extend(fingerprint);
                START
            }
            Self::Sample(fingerprints) => {
                body.extend(fingerprints.as_flattened());
                SAMPLE
            }
            Self::KeyFrame { stream, first, count, slack } => {
                write_stream_and_word(body, stream, first);
                body.extend(count.to_be_bytes());
                write_words(body, [micros(slack)]);
                KEY_FRAME
            }
            Self::Fragments => FRAGMENTS,
            Self::Delivery(Delivery { wait, large, reordering, bytes }) => {
                write_words(body, [wait.given.map_or(0, micros)]);
                body.push(
                    flag(wait.declares_video, DECLARES_VIDEO)
                        | flag(wait.has_default_latency, HAS_DEFAULT_LATENCY)
                        | flag(large == LargeDatagrams::Fragments, SEES_FRAGMENTS)
                        | flag(large == LargeDatagrams::Pieces, JOINS_PIECES),
                );
                write_words(body, [micros(reordering), bytes]);
                DELIVERY
            }
            Self::Reply(Reply { data, age, is_repeat }) => {
                write_words(body, [data.number, micros(age)]);
                body.extend(data.awaited.to_be_bytes());
                body.extend([data.part.index, data.part.count, is_repeat.into()]);
                body.extend(data.bytes);
                REPLY
            }
            Self::ReplyAck(ReplyAck { heard, released, newest, arrived, needed_repeat }) => {
                write_words(body, [heard, released, newest]);
                body.extend(arrived.to_be_bytes());
                body.push(needed_repeat.into());
                REPLY_ACK
            }
            Self::Call(Call { caller, turn, path, roles, cookie, is_over }) => {
                write_words(body, [caller, turn]);
                body.extend(cookie.to_be_bytes());
                body.extend([path.index() as u8, is_over.into()]);
                body.extend(roles.map(|role| role.map_or(0, |role| role as u8 + 1)));
                CALL
            }
            Self::Incident(Notice { number, age, incident }) => {
                body.extend([incident.kind as u8, incident.cause as u8]);
                write_words(body, [age, incident.duration].map(micros));
                body.extend(
                    [incident.late_frames, incident.broken_frames, number]
                        .map(u16::to_be_bytes)
                        .as_flattened(),
                );
                INCIDENT
            }
            Self::Unknown => 0,
        }
    }
}

/// The first byte is the channel, and in its lowest bit whether an SSRC follows.
fn read_stream(body: &mut Reader<'_>) -> Option<StreamId> {
    let first = body.u8().filter(|&first| usize::from(first >> 1) < MAX_CHANNELS)?;
    Some(StreamId { channel: first >> 1, ssrc: if first & 1 == 0 { None } else { Some(body.u32()?) } })
}

fn read_reply<'a>(body: &mut Reader<'a>) -> Option<Reply<'a>> {
    let (number, age, awaited) = (body.u32()?, body.micros()?, body.u16()?);
    let [index, count, flags] = body.array()?;
    let data = Data { number, awaited, is_spare: false, part: Part { index, count }, bytes: body.0 };
    (index < count).then_some(Reply { data, age, is_repeat: flags & 1 != 0 })
}

/// Nothing for a kind or a cause from a later release.
fn read_notice(body: &mut Reader<'_>) -> Option<Notice> {
    let [kind, cause] = body.array()?.map(usize::from);
    let (age, duration) = (body.micros()?, body.micros()?);
    let plain = Incident::new(*IncidentKind::ALL.get(kind)?, *Cause::ALL.get(cause)?, Time::ZERO, duration);
    let incident = Incident { late_frames: body.u16()?, broken_frames: body.u16()?, ..plain };
    Some(Notice { number: body.u16()?, age, incident })
}

fn read_delivery(body: &mut Reader<'_>) -> Option<Delivery> {
    let (given, flags) = (read_latency(body), body.u8()?);
    let wait = WaitSetting {
        given,
        declares_video: flags & DECLARES_VIDEO != 0,
        has_default_latency: flags & HAS_DEFAULT_LATENCY != 0,
    };
    let large = match flags & (SEES_FRAGMENTS | JOINS_PIECES) {
        SEES_FRAGMENTS => LargeDatagrams::Fragments,
        JOINS_PIECES => LargeDatagrams::Pieces,
        _ => LargeDatagrams::Whole,
    };
    Some(Delivery { wait, large, reordering: body.micros()?, bytes: body.u32()? })
}

fn read_address(body: &mut Reader<'_>) -> Option<SocketAddr> {
    Some(SocketAddr::new(IpAddr::from(body.array::<16>()?).to_canonical(), body.u16()?))
}

/// The address, in its mapped form if it is IPv4, and the port.
pub(crate) fn address_bytes(end: SocketAddr) -> [u8; 18] {
    let ip = match end.ip() {
        IpAddr::V4(ip) => ip.to_ipv6_mapped(),
        IpAddr::V6(ip) => ip,
    };
    let mut bytes = [0; 18];
    bytes[..16].copy_from_slice(&ip.octets());
    bytes[16..].copy_from_slice(&end.port().to_be_bytes());
    bytes
}

fn read_latency(body: &mut Reader<'_>) -> Option<Duration> {
    body.micros().filter(|latency| LATENCY_RANGE.contains(latency))
}

fn read_repair<'a>(body: &mut Reader<'a>) -> Option<RepairSymbol<'a>> {
    let first = body.u32()?.into();
    let [count, stride, row, index, fragments] = body.array()?;
    let fragment = Fragment { index, count: fragments, total: body.u16()? };
    let in_range = (1..=MAX_WINDOW).contains(&count.into())
        && (1..=MAX_STRIDE).contains(&stride.into())
        && index < fragments
        && fragments <= Fragment::MAX_COUNT
        && (SYMBOL_HEADER..=SYMBOL_HEADER + LARGEST_PROTECTED).contains(&fragment.total.into());
    if !in_range {
        return None;
    }
    let mut skip = [0; 16];
    if row & HAS_SKIP != 0 {
        let mask = body.bytes(count.div_ceil(8).into())?;
        skip[..mask.len()].copy_from_slice(mask);
    }
    let window = Window { first, count, stride, skip: u128::from_be_bytes(skip).reverse_bits() };
    (body.0.len() == fragment.range().len()).then_some(RepairSymbol {
        window,
        row: row & !HAS_SKIP,
        fragment,
        bytes: body.0,
    })
}

/// Writes a stream and the word that always follows it.
fn write_stream_and_word(body: &mut Vec<u8>, stream: StreamId, word: u32) {
    write_stream(body, stream);
    write_words(body, [word]);
}

fn write_stream(body: &mut Vec<u8>, StreamId { channel, ssrc }: StreamId) {
    body.push(channel << 1 | u8::from(ssrc.is_some()));
    body.extend(ssrc.into_iter().flat_map(u32::to_be_bytes));
}

fn write_words<const N: usize>(body: &mut Vec<u8>, words: [u32; N]) {
    body.extend(words.map(u32::to_be_bytes).as_flattened());
}

fn micros(span: Duration) -> u32 {
    span.as_micros().try_into().unwrap_or(u32::MAX)
}
