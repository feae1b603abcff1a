//! Mends one RTP stream from standard parity, and hands it on in order.
//!
//! Any sum that lacks just one packet gives that packet, which may free another sum. So rows, columns and
//! levels all work together.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Rtp;
use arrayvec::ArrayVec;

use super::packet::{self, Claim, Fields, MAX_MEMBERS, RTP_HEADER, fields_of, xor};
use super::{Follower, Format, Kinship};
use crate::ring::{ORIGIN, widen16};
use crate::{Config, Datagram, LARGEST_PROTECTED, Output, ReceiverStats, Time};

/// The packets kept after they are handed on. A column's parity may follow a whole matrix after its own.
const HISTORY: u64 = 256;

/// The most packets that wait behind a gap. A larger jump starts the stream afresh.
const MAX_WAITING: u64 = 2048;

/// The most sums that wait for more of their packets.
const MAX_EQUATIONS: usize = 128;

#[derive(Debug, Default)]
struct Slot {
    /// The packet, or as much of its start as is known.
    bytes: Vec<u8>,
    /// Its full length, once its header is known.
    len: Option<usize>,
    class: u8,
    is_mended: bool,
    /// When it, or else the first packet after it, came.
    since: Option<Time>,
}

impl Slot {
    fn is_whole(&self) -> bool {
        self.len == Some(self.bytes.len())
    }

    fn knows(&self, end: usize) -> bool {
        self.is_whole() || self.len.is_some() && self.bytes.len() >= end
    }
}

#[derive(Debug, Default)]
struct Equation {
    members: ArrayVec<u64, MAX_MEMBERS>,
    fields: Option<Fields>,
    /// Where in a packet its bytes start.
    start: usize,
    bytes: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct ParityDecoder {
    pub format: Format,
    pub latency: Duration,
    pub stats: ReceiverStats,
    payload_type: u8,
    header_bytes: usize,
    follower: Follower,
    /// Slot 0 has the number `first`, and `next` is the first not yet handed on.
    slots: VecDeque<Slot>,
    first: u64,
    next: u64,
    equations: VecDeque<Equation>,
    spare: Vec<Vec<u8>>,
    class: u8,
}

impl ParityDecoder {
    pub fn new(config: &Config) -> Self {
        Self {
            format: config.format,
            latency: config.latency,
            payload_type: config.parity_payload_type(),
            header_bytes: config.header_bytes(),
            ..Self::default()
        }
    }

    pub fn buffered_bytes(&self) -> usize {
        let slots = self.slots.iter().map(|slot| &slot.bytes);
        slots.chain(self.equations.iter().map(|equation| &equation.bytes)).map(Vec::len).sum()
    }

    fn end(&self) -> u64 {
        self.first + self.slots.len() as u64
    }

    fn widen(&self, sequence: u16) -> u64 {
        widen16(sequence, self.next)
    }

    fn buffer(&mut self) -> Vec<u8> {
        let mut buffer = self.spare.pop().unwrap_or_default();
        buffer.clear();
        buffer
    }

    fn slot(&mut self, number: u64) -> &mut Slot {
        while self.end() <= number {
            let bytes = self.buffer();
            self.slots.push_back(Slot { bytes, ..Slot::default() });
        }
        &mut self.slots[(number - self.first) as usize]
    }

    /// Notes that a packet is there, so that the gaps before it start to age.
    fn reveal(&mut self, now: Time, number: u64) {
        let waiting = self
            .slots
            .range_mut((self.next.min(number) - self.first) as usize..=(number - self.first) as usize);
        waiting.rev().take_while(|slot| slot.since.is_none()).for_each(|slot| slot.since = Some(now));
    }

    pub fn on_source(&mut self, now: Time, source: Datagram<'_>, output: &mut impl FnMut(Output<'_>)) {
        self.stats.received += 1;
        self.stats.received_bytes += (source.bytes.len() + self.header_bytes) as u64;
        let rtp = Rtp::parse(source.bytes).filter(|_| source.bytes.len() <= LARGEST_PROTECTED);
        let followed = rtp.map(|rtp| (rtp, self.follower.follow(now, &rtp)));
        let Some((rtp, kinship)) = followed.filter(|(_, kinship)| *kinship != Kinship::Other) else {
            self.stats.delivered += 1;
            return output(Output::Deliver(source));
        };
        let mut number = self.widen(rtp.sequence());
        if kinship == Kinship::New || number + HISTORY < self.next || number >= self.next + MAX_WAITING {
            self.release(now, true, output);
            self.spare.extend(
                self.slots
                    .drain(..)
                    .map(|slot| slot.bytes)
                    .chain(self.equations.drain(..).map(|equation| equation.bytes)),
            );
            number = ORIGIN + u64::from(rtp.sequence());
            (self.first, self.next) = (number, number);
        }
        if number >= self.first && self.slot(number).is_whole() {
            return self.stats.duplicates += 1;
        }
        if number < self.next {
            return self.stats.late += 1;
        }
        self.class = source.class;
        let slot = self.slot(number);
        slot.bytes.clear();
        slot.bytes.extend_from_slice(source.bytes);
        (slot.len, slot.class) = (Some(source.bytes.len()), source.class);
        self.reveal(now, number);
        // Some senders number their parity among the media.
        if self.format == Format::Ulpfec && rtp.payload_type() == self.payload_type {
            self.admit(source.bytes);
        }
        self.solve(now);
        self.release(now, false, output);
    }

    pub fn on_parity(&mut self, now: Time, parity: &[u8], output: &mut impl FnMut(Output<'_>)) {
        self.stats.added_bytes += (parity.len() + self.header_bytes) as u64;
        self.admit(parity);
        self.solve(now);
        self.release(now, false, output);
    }

    fn admit(&mut self, parity: &[u8]) {
        let parse = if self.format == Format::St2022 { packet::parse_st2022 } else { packet::parse_ulpfec };
        let Some(claims) = parse(parity).filter(|_| parity.len() <= LARGEST_PROTECTED + 64) else {
            return self.stats.rejected.malformed += 1;
        };
        self.stats.repair_packets += 1;
        for Claim { base, members, fields, offset, bytes } in claims {
            let members: ArrayVec<_, _> =
                members.iter().map(|&step| self.widen(base.wrapping_add(step.into()))).collect();
            // Parity follows its packets, so it cannot be far ahead of those that came.
            let reach = self.first..(self.end() + HISTORY / 2).min(self.next + MAX_WAITING);
            if self.slots.is_empty() || !members.iter().all(|member| reach.contains(member)) {
                continue;
            }
            if self.equations.len() == MAX_EQUATIONS {
                self.spare.extend(self.equations.pop_front().map(|equation| equation.bytes));
            }
            let mut equation = Equation { members, fields, start: RTP_HEADER + offset, bytes: self.buffer() };
            equation.bytes.extend_from_slice(bytes);
            self.equations.push_back(equation);
        }
    }

    /// The first two members whose part in an equation is not known.
    fn lacking(&self, equation: &Equation) -> [Option<u64>; 2] {
        let end = equation.start + equation.bytes.len();
        let knows =
            |number: u64| self.slots.get((number - self.first) as usize).is_some_and(|slot| slot.knows(end));
        let mut lacking = equation.members.iter().copied().filter(|&number| !knows(number));
        [lacking.next(), lacking.next()]
    }

    fn solve(&mut self, now: Time) {
        let mut index = 0;
        while let Some(equation) = self.equations.get(index) {
            let is_stale = equation.members[0] < self.first;
            let has_start = |number: u64| {
                equation.fields.is_some()
                    || self
                        .slots
                        .get((number - self.first) as usize)
                        .is_some_and(|slot| slot.knows(equation.start))
            };
            let wanted = match if is_stale { [None; 2] } else { self.lacking(equation) } {
                [None, _] => None,
                [Some(number), None] if has_start(number) => Some(number),
                _ => {
                    index += 1;
                    continue;
                }
            };
            let Some(mut equation) = self.equations.remove(index) else { break };
            if let Some(number) = wanted {
                let is_false = self.rebuild(now, &mut equation, number).is_none();
                self.stats.failed_checks += u64::from(is_false);
                index = 0;
            }
            self.spare.push(equation.bytes);
        }
    }

    /// Extends the one member that an equation lacks. Nothing if the result cannot be right.
    fn rebuild(&mut self, now: Time, equation: &mut Equation, number: u64) -> Option<()> {
        for &other in equation.members.iter().filter(|&&other| other != number) {
            let slot = &self.slots[(other - self.first) as usize];
            let mut fields = fields_of(&slot.bytes);
            fields[6..].copy_from_slice(&((slot.len? - RTP_HEADER) as u16).to_be_bytes());
            equation.fields.iter_mut().for_each(|sum| xor(sum, &fields));
            xor(&mut equation.bytes, slot.bytes.get(equation.start..).unwrap_or_default());
        }
        let (ssrc, class) = (self.follower.present?.0, self.class);
        let slot = self.slot(number);
        let len = slot.len.or(equation
            .fields
            .map(|[.., high, low]| RTP_HEADER + usize::from(u16::from_be_bytes([high, low]))))?;
        let (body, padding) =
            equation.bytes.split_at(len.checked_sub(equation.start)?.min(equation.bytes.len()));
        // Parity has no checksum. What lies past the packet's end must cancel, and that is all that can be checked.
        if len > LARGEST_PROTECTED || padding.iter().any(|&byte| byte != 0) {
            return None;
        }
        if let (None, Some([flags, kind, timestamp @ .., _, _])) = (slot.len, equation.fields) {
            slot.bytes.extend(
                [0x80 | flags, kind]
                    .iter()
                    .chain(&(number as u16).to_be_bytes())
                    .chain(&timestamp)
                    .chain(&ssrc.to_be_bytes()),
            );
        }
        slot.bytes.truncate(equation.start);
        slot.bytes.extend_from_slice(body);
        (slot.len, slot.class) = (Some(len), class);
        if slot.is_whole() {
            if Rtp::parse(&slot.bytes).is_none() {
                slot.bytes.clear();
                slot.len = None;
                return None;
            }
            slot.is_mended = true;
            self.reveal(now, number);
        }
        Some(())
    }

    /// Hands on all that is in order, and gives up the gaps whose time is over, or with `flushes` all of them.
    pub fn release(&mut self, now: Time, flushes: bool, output: &mut impl FnMut(Output<'_>)) {
        let stats = &mut self.stats;
        while let Some(slot) = self.slots.get((self.next - self.first) as usize) {
            let Some(waited) = slot.since.map(|since| now - since) else { break };
            if slot.is_whole() {
                output(Output::Deliver(Datagram { bytes: &slot.bytes, class: slot.class }));
                (stats.delivered, stats.mended) =
                    (stats.delivered + 1, stats.mended + u64::from(slot.is_mended));
                (stats.waited, stats.longest_wait) = (stats.waited + waited, stats.longest_wait.max(waited));
            } else if flushes || waited >= self.latency {
                stats.lost += 1;
            } else {
                break;
            }
            self.next += 1;
        }
        while self.first + HISTORY < self.next {
            self.spare.extend(self.slots.pop_front().map(|slot| slot.bytes));
            self.first += 1;
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        Some(self.slots.get((self.next - self.first) as usize)?.since? + self.latency)
    }
}
