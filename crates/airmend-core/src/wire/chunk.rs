//! The messages inside a packet. Each is a type, a length and a body; unknown types are skipped.

use alloc::vec::Vec;
use core::net::{IpAddr, SocketAddr};
use core::ops::Range;
use core::time::Duration;

use airmend_gf::MAX_WINDOW;

use super::Reader;
use crate::config::LATENCIES;
use crate::model::GILBERT_STATES;
use crate::ring::{widen16, widen32};
use crate::source::{Fingerprint, LARGEST_PROTECTED, SYMBOL_HEADER};
use crate::window::{MAX_STRIDE, Window};

const REPAIR: u8 = 1;
const ANNOUNCE: u8 = 2;
const PROBE: u8 = 3;
const GAP: u8 = 4;
const TERMS: u8 = 5;
const ECHO: u8 = 6;
const FLOW: u8 = 7;
const REPORT: u8 = 8;
const REQUEST: u8 = 9;

/// Set beside the row, which needs only seven bits.
const HAS_SKIP: u8 = 0x80;

/// A numbered sequence of sources within a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StreamId {
    /// Everything that is not RTP, numbered by announcements.
    Announced,
    /// One SSRC, numbered by its sequence numbers.
    Rtp(u32),
}

impl StreamId {
    /// Widens a number from the wire. The agents agree on only the low 16 bits of an RTP number.
    pub fn widen(self, number: u32, near: u64) -> u64 {
        match self {
            Self::Announced => widen32(number, near),
            Self::Rtp(_) => widen16(number as u16, near),
        }
    }
}

/// Which piece of a repair symbol a chunk carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Part {
    pub index: u8,
    pub count: u8,
    /// The length of the whole symbol.
    pub total: u16,
}

impl Part {
    pub const MAX_COUNT: u8 = 32;

    /// Its bytes within the symbol.
    pub fn range(self) -> Range<usize> {
        let (total, index) = (usize::from(self.total), usize::from(self.index));
        let size = total.div_ceil(self.count.into());
        (index * size).min(total)..((index + 1) * size).min(total)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Repair<'a> {
    pub stream: StreamId,
    /// Only the low 32 bits of its first number travel.
    pub window: Window,
    pub row: u8,
    pub part: Part,
    pub bytes: &'a [u8],
}

/// Why some numbers will not come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum GapCause {
    /// They never went on the link, so they are not its loss.
    NeverSent,
    /// They went on the link and will get no more repair.
    Abandoned,
}

/// How the sender wants its receivers to behave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Terms {
    /// The session of the receiver that it last heard, or zero.
    pub heard: u32,
    /// The budget that it works to.
    pub latency: Duration,
    /// Zero if unknown.
    pub round_trip: Duration,
    pub report_interval: Duration,
    /// How long to leave a gap to repair that comes unasked.
    pub request_delay: Duration,
    /// The span of a further, random wait.
    pub request_jitter: Duration,
    /// How often to ask for one gap before its deadline. Zero forbids requests.
    pub request_tries: u8,
    pub group: bool,
    /// Whether reports should tell the lengths of runs of loss.
    pub wants_runs: bool,
}

impl Terms {
    /// Requests for one stream come no closer together than this.
    pub const MIN_SPACING: Duration = Duration::from_micros(400);

    /// The time between tries. They are spread over the first part of the span in which an answer can still
    /// come, which leaves time for a second round. But a
    /// lone receiver seldom idles past a round trip.
    pub fn retry_interval(&self) -> Duration {
        let answered_by = self.round_trip * 5 / 4 + Duration::from_millis(1);
        let spread =
            self.latency.saturating_sub(self.round_trip) * 3 / (5 * u32::from(self.request_tries.max(3)));
        if self.group { answered_by } else { spread.min(answered_by.max(spread / 3)).max(Self::MIN_SPACING) }
    }
}

/// What a receiver has seen. The counts run from the start of its session, and wrap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Report {
    /// The session of the sender that it last heard, or zero.
    pub heard: u32,
    pub latency: Duration,
    /// The stamp of the sender's latest packet.
    pub echo: u32,
    /// How long ago that packet arrived.
    pub echo_age: Duration,
    /// How much sooner than that packet the quickest one since the last report crossed the link.
    pub echo_excess: Duration,
    pub expected: u32,
    /// Sources that did not arrive by themselves.
    pub lost: u32,
    /// Runs of those.
    pub bursts: u32,
    /// Sources that stayed lost.
    pub residual: u32,
    /// Runs of two losses or more, of three or more, and so on, if the terms ask for them.
    pub longer_runs: Option<[u16; GILBERT_STATES - 1]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Request<'a> {
    pub stream: StreamId,
    /// The counter of the sender's latest packet, which shows what was still in flight.
    pub seen: u32,
    /// The receiver knows, of every number before this, whether it arrived.
    pub accounted: u32,
    /// It wants announcements again from `accounted` on.
    pub wants_names: bool,
    pub first: u32,
    /// Bit `i` asks for `first + i`. Each byte's high bit comes first.
    pub wanted: &'a [u8],
}

impl Request<'_> {
    /// The offsets from `first` that are asked for.
    pub fn offsets(&self) -> impl Iterator<Item = u64> {
        (0..self.wanted.len() * 8)
            .filter(|bit| self.wanted[bit / 8] << (bit % 8) & 0x80 != 0)
            .map(|bit| bit as u64)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Chunk<'a> {
    Repair(Repair<'a>),
    /// Binds consecutive numbers of the announced stream to fingerprints.
    Announce {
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
    Terms(Terms),
    /// Tells a group that this many symbols over these numbers are on their way.
    Echo {
        stream: StreamId,
        first: u32,
        count: u16,
        symbols: u8,
    },
    /// The source and destination behind the packet's flow name.
    Flow(SocketAddr, SocketAddr),
    Report(Report),
    Request(Request<'a>),
    /// A type from a later release.
    Unknown,
}

impl<'a> Chunk<'a> {
    /// Reads one chunk, or nothing if it is malformed. A body of fixed size may have more behind it.
    pub(super) fn read(packet: &mut Reader<'a>) -> Option<Self> {
        let (kind, len) = (packet.u8()?, packet.u16()?);
        let body = &mut Reader(packet.bytes(len.into())?);
        Some(match kind {
            REPAIR => Self::Repair(read_repair(body)?),
            ANNOUNCE => match (body.u32()?, body.0.as_chunks()) {
                (first, (fingerprints, [])) => Self::Announce { first, fingerprints },
                _ => return None,
            },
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
            TERMS => Self::Terms(Terms {
                heard: body.u32()?,
                latency: read_latency(body)?,
                round_trip: body.micros()?,
                report_interval: body.micros()?,
                request_delay: body.micros()?,
                request_jitter: body.micros()?,
                request_tries: body.u8()?,
                group: body.0.first()? & 1 != 0,
                wants_runs: body.u8()? & 2 != 0,
            }),
            ECHO => Self::Echo {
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
            REQUEST => Self::Request(Request {
                stream: read_stream(body)?,
                seen: body.u32()?,
                accounted: body.u32()?,
                wants_names: body.u8()? & 1 != 0,
                first: body.u32()?,
                wanted: body.0,
            }),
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
            Self::Repair(Repair { stream, window, row, part, bytes }) => {
                write_place(body, stream, window.first as u32);
                let has_skip = if window.skip == 0 { 0 } else { HAS_SKIP };
                body.extend([
                    window.count,
                    window.stride,
                    row & !HAS_SKIP | has_skip,
                    part.index,
                    part.count,
                ]);
                body.extend(part.total.to_be_bytes());
                if window.skip != 0 {
                    body.extend(&window.skip.reverse_bits().to_be_bytes()[..window.count.div_ceil(8).into()]);
                }
                body.extend(bytes);
                REPAIR
            }
            Self::Announce { first, fingerprints } => {
                write_words(body, [first]);
                body.extend(fingerprints.as_flattened());
                ANNOUNCE
            }
            Self::Probe { stream, end, wants_answer } => {
                write_place(body, stream, end);
                body.push(wants_answer.into());
                PROBE
            }
            Self::Gap { stream, first, count, cause } => {
                write_place(body, stream, first);
                body.extend(count.to_be_bytes());
                body.push((cause == GapCause::Abandoned).into());
                GAP
            }
            Self::Terms(terms) => {
                write_words(body, [terms.heard, micros(terms.latency), micros(terms.round_trip)]);
                write_words(
                    body,
                    [terms.report_interval, terms.request_delay, terms.request_jitter].map(micros),
                );
                body.extend([terms.request_tries, u8::from(terms.group) | u8::from(terms.wants_runs) << 1]);
                TERMS
            }
            Self::Echo { stream, first, count, symbols } => {
                write_place(body, stream, first);
                body.extend(count.to_be_bytes());
                body.push(symbols);
                ECHO
            }
            Self::Flow(source, destination) => {
                [source, destination].into_iter().for_each(|end| body.extend(address_bytes(end)));
                FLOW
            }
            Self::Report(report) => {
                write_words(body, [report.heard, micros(report.latency), report.echo]);
                write_words(body, [report.echo_age, report.echo_excess].map(micros));
                write_words(body, [report.expected, report.lost, report.bursts, report.residual]);
                body.extend(report.longer_runs.into_iter().flatten().flat_map(u16::to_be_bytes));
                REPORT
            }
            Self::Request(Request { stream, seen, accounted, wants_names, first, wanted }) => {
                write_place(body, stream, seen);
                write_words(body, [accounted]);
                body.push(wants_names.into());
                write_words(body, [first]);
                body.extend(wanted);
                REQUEST
            }
            Self::Unknown => 0,
        }
    }
}

fn read_stream(body: &mut Reader<'_>) -> Option<StreamId> {
    match body.u8()? {
        0 => Some(StreamId::Announced),
        1 => body.u32().map(StreamId::Rtp),
        _ => None,
    }
}

fn read_address(body: &mut Reader<'_>) -> Option<SocketAddr> {
    Some(SocketAddr::new(IpAddr::from(body.array::<16>()?).to_canonical(), body.u16()?))
}

/// The address, in its mapped form if it is IPv4, and the port.
pub(super) fn address_bytes(end: SocketAddr) -> [u8; 18] {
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
    body.micros().filter(|latency| LATENCIES.contains(latency))
}

fn read_repair<'a>(body: &mut Reader<'a>) -> Option<Repair<'a>> {
    let (stream, first) = (read_stream(body)?, body.u32()?.into());
    let [count, stride, row, index, parts] = body.array()?;
    let part = Part { index, count: parts, total: body.u16()? };
    let in_range = (1..=MAX_WINDOW).contains(&count.into())
        && (1..=MAX_STRIDE).contains(&stride.into())
        && index < parts
        && parts <= Part::MAX_COUNT
        && (SYMBOL_HEADER..=SYMBOL_HEADER + LARGEST_PROTECTED).contains(&part.total.into());
    if !in_range {
        return None;
    }
    let mut skip = [0; 16];
    if row & HAS_SKIP != 0 {
        let mask = body.bytes(count.div_ceil(8).into())?;
        skip[..mask.len()].copy_from_slice(mask);
    }
    let window = Window { first, count, stride, skip: u128::from_be_bytes(skip).reverse_bits() };
    (body.0.len() == part.range().len()).then_some(Repair {
        stream,
        window,
        row: row & !HAS_SKIP,
        part,
        bytes: body.0,
    })
}

/// Writes a stream and the word that always follows it.
fn write_place(body: &mut Vec<u8>, stream: StreamId, word: u32) {
    match stream {
        StreamId::Announced => body.push(0),
        StreamId::Rtp(ssrc) => {
            body.push(1);
            write_words(body, [ssrc]);
        }
    }
    write_words(body, [word]);
}

fn write_words<const N: usize>(body: &mut Vec<u8>, words: [u32; N]) {
    body.extend(words.map(u32::to_be_bytes).as_flattened());
}

fn micros(span: Duration) -> u32 {
    span.as_micros().try_into().unwrap_or(u32::MAX)
}
