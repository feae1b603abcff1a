//! Recovers one RTP stream from standard parity, and delivers it in order.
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

use super::packet::{self, Fields, Level, MAX_MEMBERS, RTP_HEADER, fields_of, sequence_of, xor};
use super::selector::{Selection, StreamSelector};
use crate::config::{Format, ReceiverConfig};
use crate::fec::LARGEST_PROTECTED;
use crate::io::Datagram;
use crate::ring::{ORIGIN, widen16};
use crate::stream::inbound::context::Context;
use crate::time::Time;

/// The packets kept after they are delivered. A column's parity may follow a whole matrix after its own.
const HISTORY: u64 = 256;

/// The most packets that wait behind a gap. A larger jump starts the stream afresh.
const MAX_WAITING: u64 = 2048;

/// The most sums that wait for more of their packets.
const MAX_EQUATIONS: usize = 128;

/// After this many sums in a row that do not fit our stream, the port's next one is tried.
const MAX_MISMATCHES: u8 = 6;

#[derive(Debug, Default)]
struct Slot {
    /// The packet, or as much of its start as is known.
    bytes: Vec<u8>,
    /// Its full length, once its header is known.
    len: Option<usize>,
    class: u8,
    is_recovered: bool,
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

/// A packet that does not fit the numbers. A second one beside it shows a restart.
#[derive(Debug)]
struct Outlier {
    bytes: Vec<u8>,
    class: u8,
    arrived: Time,
}

#[derive(Debug, Default)]
pub(crate) struct ParityDecoder {
    format: Format,
    payload_type: u8,
    selector: StreamSelector,
    /// Whether the latest sum that could be checked was of our stream, and how many in a row were not.
    is_matched: bool,
    mismatches: u8,
    outlier: Option<Outlier>,
    /// When a packet last fitted the numbers.
    fitted_at: Time,
    /// Until then, parity that runs ahead of the packets is taken to be from before a restart.
    wary_until: Time,
    /// The longest wait that would have let parity recover a packet that was given up.
    pub needed_latency: Option<Duration>,
    /// Slot 0 has the number `first`, and `next` is the first not yet delivered.
    slots: VecDeque<Slot>,
    first: u64,
    next: u64,
    /// The number of the packet that is being handed in.
    arriving: Option<u64>,
    equations: VecDeque<Equation>,
    spare: Vec<Vec<u8>>,
    class: u8,
}

impl ParityDecoder {
    pub fn new(config: &ReceiverConfig) -> Self {
        let payload_type = config.parity_type.unwrap_or(config.format.default_payload_type());
        Self { format: config.format, payload_type, ..Self::default() }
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
        let waiting = (self.next.min(number) - self.first) as usize..=(number - self.first) as usize;
        for slot in self.slots.range_mut(waiting).rev().take_while(|slot| slot.since.is_none()) {
            slot.since = Some(now);
        }
    }

    pub fn on_media(&mut self, media: Datagram<'_>, context: &mut Context) {
        let rtp = Rtp::parse(media.bytes).filter(|_| media.bytes.len() <= LARGEST_PROTECTED);
        let selection = rtp.map(|rtp| self.selector.select(context.now, &rtp, media.bytes.len()));
        let (Some(rtp), Some(Selection::Same | Selection::New)) = (rtp, selection) else {
            context.accounting.stats.delivered += 1;
            context.output.deliver(media, true);
            return;
        };
        if selection == Some(Selection::New) {
            self.restart(context);
        }
        if !self.follow_numbers(media, context) {
            return;
        }
        self.arriving = self.insert(media, context);
        // Some senders number their parity among the media.
        if self.format == Format::Ulpfec && rtp.payload_type() == self.payload_type {
            self.add_equations(media.bytes, context);
        }
        self.recover(context);
        self.arriving = None;
    }

    /// Starts again if a packet bears out the outlier before it. Returns false if it becomes the outlier itself.
    fn follow_numbers(&mut self, media: Datagram<'_>, context: &mut Context) -> bool {
        let fits = self.fits(media.bytes, context);
        if let Some(outlier) = self.outlier.take() {
            let is_restart = !fits && Rtp::are_close(sequence_of(&outlier.bytes), sequence_of(media.bytes));
            if is_restart {
                self.restart(context);
            }
            if is_restart && context.now - outlier.arrived <= context.latency {
                self.insert(Datagram { bytes: &outlier.bytes, class: outlier.class }, context);
            } else {
                context.accounting.stats.late += 1;
            }
            if is_restart {
                return true;
            }
        }
        if !fits {
            self.outlier =
                Some(Outlier { bytes: media.bytes.into(), class: media.class, arrived: context.now });
        }
        fits
    }

    /// Whether a packet can be of the present run of numbers, be it early, late or a copy.
    fn fits(&self, rtp: &[u8], context: &Context) -> bool {
        let number = self.widen(sequence_of(rtp));
        match number.checked_sub(self.first).and_then(|index| self.slots.get(index as usize)) {
            _ if self.slots.is_empty() => true,
            Some(slot) => !slot.is_whole() || slot.bytes == rtp,
            None if number < self.first => {
                number + HISTORY >= self.next && context.now - self.fitted_at <= context.latency
            }
            None => number < self.next + MAX_WAITING,
        }
    }

    /// Delivers what is held, and forgets the numbers.
    fn restart(&mut self, context: &mut Context) {
        self.flush(context);
        if !self.slots.is_empty() {
            self.wary_until = context.now + context.latency;
        }
        self.spare.extend(self.slots.drain(..).map(|slot| slot.bytes));
        self.spare.extend(self.equations.drain(..).map(|equation| equation.bytes));
        self.first = self.next;
        self.is_matched = false;
        self.mismatches = 0;
    }

    /// Returns the packet's number, unless it is late or a copy.
    fn insert(&mut self, media: Datagram<'_>, context: &mut Context) -> Option<u64> {
        let sequence = sequence_of(media.bytes);
        if self.slots.is_empty() {
            self.first = ORIGIN + u64::from(sequence);
            self.next = self.first;
        }
        let number = self.widen(sequence);
        if number >= self.first && self.slot(number).is_whole() {
            context.accounting.stats.duplicates += 1;
            return None;
        }
        if number < self.next {
            context.accounting.stats.late += 1;
            return None;
        }
        self.class = media.class;
        self.fitted_at = context.now;
        let slot = self.slot(number);
        slot.bytes.clear();
        slot.bytes.extend_from_slice(media.bytes);
        slot.len = Some(media.bytes.len());
        slot.class = media.class;
        self.reveal(context.now, number);
        Some(number)
    }

    pub fn on_parity(&mut self, parity: &[u8], context: &mut Context) {
        
        self.add_equations(parity, context);
        self.recover(context);
    }

    fn recover(&mut self, context: &mut Context) {
        self.solve(context);
        if self.mismatches >= MAX_MISMATCHES && self.is_contested(context.now) {
            self.restart(context);
            self.selector.try_another(context.now);
        }
        self.release(context);
    }

    fn is_contested(&self, now: Time) -> bool {
        self.selector.rivals(now).next().is_some()
    }

    fn on_sum_checked(&mut self, is_ours: bool) {
        self.is_matched = is_ours;
        self.mismatches = if is_ours { 0 } else { self.mismatches.saturating_add(1) };
    }

    fn add_equations(&mut self, parity: &[u8], context: &mut Context) {
        let now = context.now;
        let parse = if self.format == Format::St2022 { packet::parse_st2022 } else { packet::parse_ulpfec };
        let Some(levels) = parse(parity).filter(|_| parity.len() <= LARGEST_PROTECTED + 64) else {
            context.accounting.stats.rejected.malformed += 1;
            return;
        };
        context.accounting.stats.repair_packets += 1;
        let named = Rtp::parse(parity).filter(|_| self.format == Format::Ulpfec).map(|rtp| rtp.ssrc());
        if self.selector.rivals(now).any(|ssrc| Some(ssrc) == named) {
            return self.on_sum_checked(false);
        }
        for Level { base, members, fields, offset, bytes } in levels {
            let members: ArrayVec<_, _> =
                members.iter().map(|&step| self.widen(base.wrapping_add(step.into()))).collect();
            // Parity follows its packets, so it cannot be far ahead of those that came.
            let lead = if now < self.wary_until { 0 } else { HISTORY / 2 };
            let reach = self.first..(self.end() + lead).min(self.next + MAX_WAITING);
            if self.slots.is_empty() || !members.iter().all(|member| reach.contains(member)) {
                // A sum may well reach back to before our start.
                if !(self.first.saturating_sub(HISTORY)..self.first).contains(&members[0]) {
                    self.on_sum_checked(false);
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

    fn solve(&mut self, context: &mut Context) {
        let is_contested = self.is_contested(context.now);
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
                if self.rebuild(context.now, &mut equation, number).is_none() {
                    context.accounting.stats.failed_checks += 1;
                }
                index = 0;
            } else if is_contested && !is_stale {
                let was_matched = self.is_matched;
                let is_ours = self.cancel(&mut equation, None).is_some()
                    && equation.fields.iter().flatten().chain(&equation.bytes).all(|&byte| byte == 0);
                self.on_sum_checked(is_ours);
                if is_ours && !was_matched {
                    index = 0;
                }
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
            if let Some(sum) = &mut equation.fields {
                xor(sum, &fields);
            }
            xor(&mut equation.bytes, slot.bytes.get(equation.start..).unwrap_or_default());
        }
        Some(())
    }

    /// Extends the one member that an equation lacks. Nothing if the result cannot be right.
    fn rebuild(&mut self, now: Time, equation: &mut Equation, number: u64) -> Option<()> {
        self.cancel(equation, Some(number))?;
        let ssrc = self.selector.ssrc()?;
        let class = self.class;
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
            slot.bytes.extend([0x80 | flags, kind]);
            slot.bytes.extend((number as u16).to_be_bytes());
            slot.bytes.extend(timestamp);
            slot.bytes.extend(ssrc.to_be_bytes());
        }
        slot.bytes.truncate(equation.start);
        slot.bytes.extend_from_slice(body);
        slot.len = Some(len);
        slot.class = class;
        if slot.is_whole() {
            if Rtp::parse(&slot.bytes).is_none() {
                slot.bytes.clear();
                slot.len = None;
                return None;
            }
            slot.is_recovered = true;
            let waited = slot.since.map(|since| now - since).filter(|_| number < self.next);
            self.needed_latency = self.needed_latency.max(waited);
            self.reveal(now, number);
        }
        Some(())
    }

    /// Delivers all that is in order, and gives up the gaps whose time is over.
    pub fn release(&mut self, context: &mut Context) {
        self.release_after(context.latency, context);
    }

    /// Delivers all that it holds without waiting further.
    pub fn flush(&mut self, context: &mut Context) {
        self.release_after(Duration::ZERO, context);
    }

    fn release_after(&mut self, longest_wait: Duration, context: &mut Context) {
        while let Some(slot) = self.slots.get((self.next - self.first) as usize)
            && let Some(waited) = slot.since.map(|since| context.now - since)
        {
            if slot.is_whole() {
                let media = Datagram { bytes: &slot.bytes, class: slot.class };
                context.output.deliver(media, self.arriving == Some(self.next));
                context.accounting.record_wait(waited);
                context.accounting.stats.delivered += 1;
                if slot.is_recovered {
                    context.accounting.stats.mended += 1;
                }
            } else if waited >= longest_wait {
                context.accounting.stats.lost += 1;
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

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        Some(self.slots.get((self.next - self.first) as usize)?.since? + context.latency)
    }
}
