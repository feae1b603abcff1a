//! Recovers one RTP stream from standard parity. The stream puts its packets in order, as under any format.
//!
//! Any sum that lacks just one packet gives that packet, which may free another sum. So rows, columns and
//! levels all work together.
//!
//! Parity need not name its stream. So while a port has several, nothing is rebuilt until a sum that lacks no packet
//! has come out right for the one that we follow.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::time::Duration;

use airmend_media::Rtp;
use arrayvec::ArrayVec;

use super::packet::{self, Fields, Level, MAX_MEMBERS, fields_of, xor};
use crate::config::{Format, ReceiverConfig};
use crate::fec::{self, LARGEST_PROTECTED, symbol};
use crate::format::rtp::RTP_HEADER;
use crate::format::selector::{Selection, StreamSelector};
use crate::io::Datagram;
use crate::ring::ORIGIN;
use crate::stream::inbound::context::Context;
use crate::stream::inbound::reorder::{Recovered, ReorderBuffer};
use crate::stream::inbound::rtp::RtpStream;
use crate::time::Time;
use crate::wire::StreamId;

/// The packets kept after they are delivered. A column's parity may follow a whole matrix after its own.
pub(crate) const HISTORY: u64 = 256;

/// The most sums that wait for more of their packets.
const MAX_EQUATIONS: usize = 128;

/// After this many sums in a row that do not fit our stream, the port's next one is tried.
const MAX_MISMATCHES: u8 = 6;

#[derive(Debug)]
struct Equation {
    arrived: Time,
    sequences: ArrayVec<u16, MAX_MEMBERS>,
    fields: Option<Fields>,
    /// Where in a packet its bytes start.
    start: usize,
    bytes: Vec<u8>,
}

/// A lost packet of which the levels so far have given only the start.
#[derive(Debug)]
struct Partial {
    bytes: Vec<u8>,
    len: usize,
}

/// What can be done with an equation.
enum Use {
    /// It lacks more than one packet, so it waits.
    None,
    /// Its packets are not those that the stream has.
    Stale,
    /// It lacks none, and so shows whether the parity is of our stream.
    Check,
    Rebuild(u64),
}

/// The stream that is followed, and the packets of it that are being rebuilt.
#[derive(Debug)]
struct Followed {
    stream: RtpStream,
    partial: BTreeMap<u64, Partial>,
}

#[derive(Debug, Default)]
pub(crate) struct ParityDecoder {
    format: Format,
    payload_type: u8,
    selector: StreamSelector,
    followed: Option<Followed>,
    /// Whether the latest sum that could be checked was of our stream, and how many in a row were not.
    is_matched: bool,
    mismatches: u8,
    /// When another stream, or another run of numbers, was last taken up.
    changed_at: Option<Time>,
    /// The longest wait that would have let parity recover a packet that was given up.
    pub needed_latency: Option<Duration>,
    equations: VecDeque<Equation>,
    spare: Vec<Vec<u8>>,
}

impl ParityDecoder {
    pub fn new(config: &ReceiverConfig) -> Self {
        let payload_type = config.parity_type.unwrap_or(config.format.default_payload_type());
        Self { format: config.format, payload_type, ..Self::default() }
    }

    pub fn buffered_bytes(&self) -> usize {
        self.equations.iter().map(|equation| equation.bytes.len()).sum()
    }

    pub fn on_media(&mut self, media: Datagram<'_>, context: &mut Context) {
        let rtp = Rtp::parse(media.bytes).filter(|_| media.bytes.len() <= LARGEST_PROTECTED);
        let selection = rtp.map(|rtp| self.selector.select(context.now, &rtp, media.bytes.len()));
        let (Some(rtp), Some(Selection::Same | Selection::New)) = (rtp, selection) else {
            context.accounting.stats.delivered += 1;
            context.output.deliver(0, media, true);
            return;
        };
        if selection == Some(Selection::New) {
            self.close_stream(context);
        }

        let followed = self.followed.get_or_insert_with(|| {
            let buffer =
                ReorderBuffer::starting_at(StreamId::rtp(0, rtp.ssrc()), ORIGIN + u64::from(rtp.sequence()));
            Followed { stream: RtpStream::with_buffer(buffer, context.now), partial: BTreeMap::new() }
        });
        let fingerprint = fec::fingerprint(media.bytes);
        context.arriving = Some((fingerprint, media.class));
        followed.stream.on_media(&rtp, media, fingerprint, context);
        // Some senders number their parity among the media.
        if self.format == Format::Ulpfec && rtp.payload_type() == self.payload_type {
            self.add_equations(media.bytes, context);
        }
        self.release(context);
    }

    pub fn on_parity(&mut self, parity: &[u8], context: &mut Context) {
        self.add_equations(parity, context);
        self.release(context);
    }

    /// Rebuilds what it can, delivers all that is in order, and gives up the gaps whose time is over.
    pub fn release(&mut self, context: &mut Context) {
        self.solve(context);
        if self.mismatches >= MAX_MISMATCHES && self.is_contested(context.now) {
            self.close_stream(context);
            self.selector.try_another(context.now);
        }

        let Some(Followed { stream, partial }) = &mut self.followed else { return };
        let (in_doubt_since, restarted_at) = (stream.in_doubt_since(), stream.restarted_at());
        stream.release(context);
        partial.retain(|&number, _| number >= stream.buffer.cache.first());
        if stream.restarted_at() != restarted_at {
            partial.clear();
            self.forget_equations_before(in_doubt_since.unwrap_or(context.now));
            self.release(context);
        }
    }

    /// Delivers all that it holds without waiting further.
    pub fn flush(&mut self, context: &mut Context) {
        if let Some(followed) = &mut self.followed {
            followed.stream.flush(context);
        }
    }

    pub fn deadline(&self, context: &Context) -> Option<Time> {
        self.followed.as_ref()?.stream.deadline(context)
    }

    fn close_stream(&mut self, context: &mut Context) {
        if let Some(followed) = self.followed.take() {
            followed.stream.close(context);
            self.equations.clear();
            self.forget_equations_before(context.now);
        }
    }

    /// What came before this time is about other packets than the stream now has.
    fn forget_equations_before(&mut self, changed_at: Time) {
        self.equations.retain(|equation| equation.arrived >= changed_at);
        self.changed_at = Some(changed_at);
        self.is_matched = false;
        self.mismatches = 0;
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

        for Level { base, members, fields, offset, bytes: sum } in levels {
            if self.equations.len() == MAX_EQUATIONS {
                self.spare.extend(self.equations.pop_front().map(|equation| equation.bytes));
            }
            let sequences = members.iter().map(|&step| base.wrapping_add(step.into())).collect();
            let mut bytes = self.spare.pop().unwrap_or_default();
            bytes.clear();
            bytes.extend_from_slice(sum);
            self.equations.push_back(Equation {
                arrived: now,
                sequences,
                fields,
                start: RTP_HEADER + offset,
                bytes,
            });
        }
    }

    /// Works through the equations. While the stream may have restarted, they could be of either run, and so wait.
    fn solve(&mut self, context: &mut Context) {
        let Some(mut followed) = self.followed.take() else { return self.equations.clear() };
        let is_contested = self.is_contested(context.now);
        let mut index = 0;
        while let Some(equation) =
            self.equations.get(index).filter(|_| followed.stream.in_doubt_since().is_none())
        {
            // Parity follows its packets, so it cannot be far ahead of them. Just after a change, it is then the old stream's.
            let has_just_changed = self.changed_at.is_some_and(|at| equation.arrived < at + context.latency);
            let usage = followed.use_of(equation, if has_just_changed { 0 } else { HISTORY / 2 });
            let must_wait = match usage {
                Use::None => true,
                Use::Rebuild(_) => is_contested && !self.is_matched,
                Use::Stale | Use::Check => false,
            };
            if must_wait {
                index += 1;
                continue;
            }

            let Some(mut equation) = self.equations.remove(index) else { break };
            match usage {
                Use::Rebuild(number) => {
                    match followed.rebuild(&mut equation, number, context) {
                        Some(needed) => self.needed_latency = self.needed_latency.max(needed),
                        None => context.accounting.stats.failed_checks += 1,
                    }
                    index = 0;
                }
                Use::Check if is_contested => {
                    let was_matched = self.is_matched;
                    self.on_sum_checked(followed.cancels(&mut equation));
                    if self.is_matched && !was_matched {
                        index = 0;
                    }
                }
                Use::Stale if !followed.reaches_just_back(&equation) => self.on_sum_checked(false),
                _ => {}
            }
            self.spare.push(equation.bytes);
        }
        self.followed = Some(followed);
    }
}

impl Followed {
    fn members(&self, equation: &Equation) -> impl Iterator<Item = u64> {
        equation.sequences.iter().map(|&sequence| self.stream.buffer.widen(sequence.into()))
    }

    /// As much of a packet's start as is known, and its full length.
    fn known(&self, number: u64) -> Option<(&[u8], usize)> {
        match self.stream.buffer.cache.get(number).map(symbol::unwrap) {
            Some(whole) => Some((whole, whole.len())),
            None => self.partial.get(&number).map(|partial| (&partial.bytes[..], partial.len)),
        }
    }

    fn knows(&self, number: u64, end: usize) -> bool {
        self.known(number).is_some_and(|(bytes, len)| bytes.len() >= end.min(len))
    }

    /// `lead` is how far ahead of the newest packet its members may lie.
    fn use_of(&self, equation: &Equation, lead: u64) -> Use {
        let reach = self.stream.buffer.cache.first()..self.stream.buffer.front + lead;
        if !self.members(equation).all(|member| reach.contains(&member)) {
            return Use::Stale;
        }
        let end = equation.start + equation.bytes.len();
        let mut lacking = self.members(equation).filter(|&member| !self.knows(member, end));
        match [lacking.next(), lacking.next()] {
            [None, _] => Use::Check,
            [Some(number), None] if equation.fields.is_some() || self.knows(number, equation.start) => {
                Use::Rebuild(number)
            }
            _ => Use::None,
        }
    }

    /// A sum of our own stream may well reach back to before the packets that are kept.
    fn reaches_just_back(&self, equation: &Equation) -> bool {
        let first = self.stream.buffer.cache.first();
        self.members(equation).next().is_some_and(|member| (first - HISTORY..first).contains(&member))
    }

    /// Whether an equation that lacks no packet comes out right.
    fn cancels(&self, equation: &mut Equation) -> bool {
        self.subtract_members(equation, None).is_some()
            && equation.fields.iter().flatten().chain(&equation.bytes).all(|&byte| byte == 0)
    }

    /// Takes the members out of an equation, but for the one that it lacks.
    fn subtract_members(&self, equation: &mut Equation, lacking: Option<u64>) -> Option<()> {
        let members: ArrayVec<_, MAX_MEMBERS> = self.members(equation).collect();
        for member in members.into_iter().filter(|&member| Some(member) != lacking) {
            let (bytes, len) = self.known(member)?;
            let mut fields = fields_of(bytes);
            fields[6..].copy_from_slice(&((len - RTP_HEADER) as u16).to_be_bytes());
            if let Some(sum) = &mut equation.fields {
                xor(sum, &fields);
            }
            xor(&mut equation.bytes, bytes.get(equation.start..).unwrap_or_default());
        }
        Some(())
    }

    /// Extends the one member that an equation lacks. Nothing if the result cannot be right. Otherwise, if that packet
    /// has been given up, the wait that it would have needed.
    fn rebuild(
        &mut self,
        equation: &mut Equation,
        number: u64,
        context: &mut Context,
    ) -> Option<Option<Duration>> {
        self.subtract_members(equation, Some(number))?;
        let buffer = &mut self.stream.buffer;
        let mut packet = match self.partial.remove(&number) {
            Some(partial) => partial,
            None => Partial::from_header(equation.fields?, number as u16, buffer.id.ssrc?),
        };
        let (body, padding) =
            equation.bytes.split_at(packet.len.checked_sub(equation.start)?.min(equation.bytes.len()));
        // Parity has no checksum. What lies past the packet's end must cancel, and that is all that can be checked.
        if packet.len > LARGEST_PROTECTED || padding.iter().any(|&byte| byte != 0) {
            return None;
        }
        packet.bytes.truncate(equation.start);
        packet.bytes.extend_from_slice(body);
        if packet.bytes.len() < packet.len {
            self.partial.insert(number, packet);
            return Some(None);
        }

        Rtp::parse(&packet.bytes)?;
        let given_up = buffer.slots.get(number).filter(|_| number < buffer.next);
        let needed = given_up.map(|slot| context.now - slot.since);
        let fingerprint = fec::fingerprint(&packet.bytes);
        let symbol = context.pool.wrap(&packet.bytes, fingerprint);
        buffer.insert_recovered(Recovered { number, symbol, fingerprint }, context);
        Some(needed)
    }
}

impl Partial {
    fn from_header([flags, kind, timestamp @ .., high, low]: Fields, sequence: u16, ssrc: u32) -> Self {
        let bytes =
            [&[0x80 | flags, kind][..], &sequence.to_be_bytes(), &timestamp, &ssrc.to_be_bytes()].concat();
        Self { bytes, len: RTP_HEADER + usize::from(u16::from_be_bytes([high, low])) }
    }
}
