//! Mends one RTP stream from standard parity, and hands it on in order.
//!
//! Any sum that lacks just one packet gives that packet, which may free another sum. So rows, columns and
//! levels all work together.
//!
//! Parity need not name its stream. So while a port has several, nothing is rebuilt until a sum that lacks no packet
//! has come out right for the one that we follow.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Rtp;
use arrayvec::ArrayVec;

use super::Format;
use super::follower::{Follower, Kinship};
use super::packet::{self, Claim, Fields, MAX_MEMBERS, RTP_HEADER, fields_of, sequence_of, xor};
use crate::ring::{ORIGIN, widen16};
use crate::{Config, Datagram, LARGEST_PROTECTED, Output, ReceiverStats, Time};

/// The packets kept after they are handed on. A column's parity may follow a whole matrix after its own.
const HISTORY: u64 = 256;

/// The most packets that wait behind a gap. A larger jump starts the stream afresh.
const MAX_WAITING: u64 = 2048;

/// The most sums that wait for more of their packets.
const MAX_EQUATIONS: usize = 128;

/// After this many sums in a row that do not fit our stream, the port's next one is tried.
const MAX_MISFITS: u8 = 6;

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
    /// Whether the latest sum that could be checked was of our stream, and how many in a row were not.
    is_matched: bool,
    misfits: u8,
    /// A packet that does not fit the numbers, its class, and when it came. A second one shows a restart.
    stranger: Option<(Vec<u8>, u8, Time)>,
    /// When a packet last fitted them.
    fitted_at: Time,
    /// Until then, parity that runs ahead of the packets is taken to be from before a restart.
    wary_until: Time,
    /// The longest wait that would have let parity mend a packet that was given up.
    pub needed_latency: Option<Duration>,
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
        let followed = rtp.map(|rtp| (rtp, self.follower.follow(now, &rtp, source.bytes.len())));
        let Some((rtp, kinship)) = followed.filter(|(_, kinship)| *kinship != Kinship::Other) else {
            self.stats.delivered += 1;
            return output(Output::Deliver(source));
        };
        if kinship == Kinship::New {
            self.restart(now, output);
        }
        let stranger = self.stranger.take();
        if self.fits(now, source.bytes) {
            self.stats.late += u64::from(stranger.is_some());
        } else if let Some((bytes, class, at)) =
            stranger.as_ref().filter(|(old, ..)| Rtp::are_close(sequence_of(old), rtp.sequence()))
        {
            self.restart(now, output);
            match now - *at <= self.latency {
                true => self.place(now, Datagram { bytes, class: *class }),
                false => self.stats.late += 1,
            }
        } else {
            self.stats.late += u64::from(stranger.is_some());
            return self.stranger = Some((source.bytes.into(), source.class, now));
        }
        self.place(now, source);
        // Some senders number their parity among the media.
        if self.format == Format::Ulpfec && rtp.payload_type() == self.payload_type {
            self.admit(now, source.bytes);
        }
        self.mend(now, output);
    }

    /// Whether a packet can be of the present run of numbers, be it early, late or a copy.
    fn fits(&self, now: Time, rtp: &[u8]) -> bool {
        let number = self.widen(sequence_of(rtp));
        match number.checked_sub(self.first).and_then(|index| self.slots.get(index as usize)) {
            _ if self.slots.is_empty() => true,
            Some(slot) => !slot.is_whole() || slot.bytes == rtp,
            None if number < self.first => {
                number + HISTORY >= self.next && now - self.fitted_at <= self.latency
            }
            None => number < self.next + MAX_WAITING,
        }
    }

    /// Hands on what is held, and forgets the numbers.
    fn restart(&mut self, now: Time, output: &mut impl FnMut(Output<'_>)) {
        self.release(now, true, output);
        if !self.slots.is_empty() {
            self.wary_until = now + self.latency;
        }
        self.spare.extend(self.slots.drain(..).map(|slot| slot.bytes));
        self.spare.extend(self.equations.drain(..).map(|equation| equation.bytes));
        (self.first, self.is_matched, self.misfits) = (self.next, false, 0);
    }

    fn place(&mut self, now: Time, source: Datagram<'_>) {
        let sequence = sequence_of(source.bytes);
        if self.slots.is_empty() {
            self.first = ORIGIN + u64::from(sequence);
            self.next = self.first;
        }
        let number = self.widen(sequence);
        if number >= self.first && self.slot(number).is_whole() {
            return self.stats.duplicates += 1;
        }
        if number < self.next {
            return self.stats.late += 1;
        }
        (self.class, self.fitted_at) = (source.class, now);
        let slot = self.slot(number);
        slot.bytes.clear();
        slot.bytes.extend_from_slice(source.bytes);
        (slot.len, slot.class) = (Some(source.bytes.len()), source.class);
        self.reveal(now, number);
    }

    pub fn on_parity(&mut self, now: Time, parity: &[u8], output: &mut impl FnMut(Output<'_>)) {
        self.stats.added_bytes += (parity.len() + self.header_bytes) as u64;
        self.admit(now, parity);
        self.mend(now, output);
    }

    fn mend(&mut self, now: Time, output: &mut impl FnMut(Output<'_>)) {
        self.solve(now);
        if self.misfits >= MAX_MISFITS && self.is_contested(now) {
            self.restart(now, output);
            self.follower.try_another(now);
        }
        self.release(now, false, output);
    }

    fn is_contested(&self, now: Time) -> bool {
        self.follower.rivals(now).next().is_some()
    }

    fn judge(&mut self, is_ours: bool) {
        (self.is_matched, self.misfits) = (is_ours, if is_ours { 0 } else { self.misfits.saturating_add(1) });
    }

    fn admit(&mut self, now: Time, parity: &[u8]) {
        let parse = if self.format == Format::St2022 { packet::parse_st2022 } else { packet::parse_ulpfec };
        let Some(claims) = parse(parity).filter(|_| parity.len() <= LARGEST_PROTECTED + 64) else {
            return self.stats.rejected.malformed += 1;
        };
        self.stats.repair_packets += 1;
        let named = Rtp::parse(parity).filter(|_| self.format == Format::Ulpfec).map(|rtp| rtp.ssrc());
        if self.follower.rivals(now).any(|ssrc| Some(ssrc) == named) {
            return self.judge(false);
        }
        for Claim { base, members, fields, offset, bytes } in claims {
            let members: ArrayVec<_, _> =
                members.iter().map(|&step| self.widen(base.wrapping_add(step.into()))).collect();
            // Parity follows its packets, so it cannot be far ahead of those that came.
            let lead = if now < self.wary_until { 0 } else { HISTORY / 2 };
            let reach = self.first..(self.end() + lead).min(self.next + MAX_WAITING);
            if self.slots.is_empty() || !members.iter().all(|member| reach.contains(member)) {
                // A sum may well reach back to before our start.
                if !(self.first.saturating_sub(HISTORY)..self.first).contains(&members[0]) {
                    self.judge(false);
                }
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
        let (mut index, is_contested) = (0, self.is_contested(now));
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
                [Some(number), None] if has_start(number) && (self.is_matched || !is_contested) => {
                    Some(number)
                }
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
            } else if is_contested && !is_stale {
                let was_matched = self.is_matched;
                let is_ours = self.cancel(&mut equation, None).is_some()
                    && equation.fields.iter().flatten().chain(&equation.bytes).all(|&byte| byte == 0);
                self.judge(is_ours);
                index = if is_ours && !was_matched { 0 } else { index };
            }
            self.spare.push(equation.bytes);
        }
    }

    /// Takes the members out of an equation, but for the one that it lacks.
    fn cancel(&self, equation: &mut Equation, lacking: Option<u64>) -> Option<()> {
        for &other in equation.members.iter().filter(|&&other| Some(other) != lacking) {
            let slot = &self.slots[(other - self.first) as usize];
            let mut fields = fields_of(&slot.bytes);
            fields[6..].copy_from_slice(&((slot.len? - RTP_HEADER) as u16).to_be_bytes());
            equation.fields.iter_mut().for_each(|sum| xor(sum, &fields));
            xor(&mut equation.bytes, slot.bytes.get(equation.start..).unwrap_or_default());
        }
        Some(())
    }

    /// Extends the one member that an equation lacks. Nothing if the result cannot be right.
    fn rebuild(&mut self, now: Time, equation: &mut Equation, number: u64) -> Option<()> {
        self.cancel(equation, Some(number))?;
        let (ssrc, class) = (self.follower.ssrc()?, self.class);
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
            let waited = slot.since.map(|since| now - since).filter(|_| number < self.next);
            self.needed_latency = self.needed_latency.max(waited);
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
