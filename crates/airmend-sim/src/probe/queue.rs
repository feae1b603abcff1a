//! Infers a link's queue from a trace: its rate, its length, and the time that other traffic keeps packets in it.

use std::time::Duration;

use super::trace::{Crossing, Trace};
use crate::cycle::Cycle;
use crate::input::record::LinkRecord;

/// The seconds over which a rate or a wait is measured.
const SLICE: f64 = 0.25;

/// Packets that were sent within this many seconds of each other left back to back, so the link's rate spaces them out.
const BACK_TO_BACK: f64 = 1e-3;

/// Jitter blurs the length of a burst, so only one with this many packets shows a rate through it.
const LONG_BURST: usize = 40;

/// A rate that differs by less than this factor is the same.
const TOLERANCE: f64 = 1.25;

/// A shorter wait, in seconds, is not worth recording. Nor is a smaller change of one.
const SHORTEST_WAIT: f64 = 0.02;
const WAIT_STEP: f64 = 0.003;

/// A queue overflows if it loses this much more than the rest of the link when it is at its longest, of so many packets.
const OVERFLOW_LOSS: f64 = 0.25;
const ENOUGH_PACKETS: usize = 20;

/// The bits of some bursts, and the seconds that they took to arrive and to be sent.
#[derive(Clone, Copy, Debug, Default)]
struct Spread {
    bits: f64,
    arriving: f64,
    sending: f64,
}

impl Spread {
    fn add(&mut self, other: Self) {
        *self = Self {
            bits: self.bits + other.bits,
            arriving: self.arriving + other.arriving,
            sending: self.sending + other.sending,
        };
    }

    /// A link that has not spread the bursts out is faster than they were sent.
    fn rate(&self) -> f64 {
        if self.arriving > TOLERANCE * self.sending {
            (self.bits / self.arriving).clamp(1e4, LinkRecord::FAST)
        } else {
            LinkRecord::FAST
        }
    }
}

/// The most packets that may wait, if the queue has been seen to overflow. It marks those that found it full.
pub(super) fn find_limit(trace: &mut Trace) -> Option<usize> {
    let arrivals = trace.arrivals();
    let mut entered = 0;
    let ahead = |packet: &Crossing| {
        let ahead = entered - arrivals.partition_point(|&(at, _)| at <= packet.sent).min(entered);
        entered += usize::from(packet.arrived.is_some());
        ahead
    };
    let lengths: Vec<usize> = trace.packets.iter().map(ahead).collect();
    let longest = *lengths.iter().max()?;
    let is_full = |length: usize| 10 * length >= 9 * longest;
    let loss_where = |full: bool| {
        let packets = trace
            .packets
            .iter()
            .zip(&lengths)
            .filter(|&(packet, &length)| !packet.is_explained && is_full(length) == full);
        let (all, lost) = packets
            .fold((0, 0), |(all, lost), (packet, _)| (all + 1, lost + usize::from(packet.arrived.is_none())));
        (all >= ENOUGH_PACKETS).then(|| lost as f64 / all as f64)
    };
    (longest >= ENOUGH_PACKETS / 2 && loss_where(true)? > loss_where(false).unwrap_or(0.0) + OVERFLOW_LOSS)
        .then_some(())?;
    for (packet, &length) in trace.packets.iter_mut().zip(&lengths) {
        packet.is_explained |= packet.arrived.is_none() && 4 * length >= 3 * longest;
    }
    Some(longest)
}

/// The link's bits a second over time. A lost packet has taken its time too, which `loss` makes up for.
pub(super) fn find_rate(trace: &Trace, length: Duration, jitter: f64, loss: f64) -> Cycle<f64> {
    let mut slices = vec![Spread::default(); slice_of(length.as_secs_f64()) + 1];
    for burst in trace.packets.chunk_by(|a, b| b.sent - a.sent < BACK_TO_BACK) {
        let came: Vec<_> = burst.iter().filter_map(|packet| Some((packet.arrived?, packet))).collect();
        let [(_, first), .., (_, last)] = came[..] else { continue };
        let (start, end) =
            came.iter().fold((f64::INFINITY, 0.0), |(start, end), &(at, _)| (at.min(start), at.max(end)));
        let meets_silence =
            trace.stalls.iter().chain(&trace.outages).any(|it| it.start < end && start < it.end);
        if !meets_silence
            && (jitter == 0.0 || came.len() >= LONG_BURST)
            && let Some(slice) = slices.get_mut(slice_of(start.midpoint(end)))
        {
            let bits = came[1..].iter().map(|(_, packet)| packet.bits).sum::<f64>() / (1.0 - loss).max(0.1);
            slice.add(Spread {
                bits,
                arriving: (end - start - 0.75 * jitter).max(0.0),
                sending: last.sent - first.sent,
            });
        }
    }
    let mut steps: Vec<(usize, Spread)> = Vec::new();
    for (index, slice) in slices.into_iter().enumerate().filter(|(_, slice)| slice.bits > 0.0) {
        match steps.last_mut() {
            Some((_, step)) if is_alike(step.rate(), slice.rate()) => step.add(slice),
            Some(_) => steps.push((index, slice)),
            None => steps.push((0, slice)),
        }
    }
    let mut rate = Cycle::constant(LinkRecord::FAST, length);
    steps.into_iter().for_each(|(index, step)| rate.set_from(start_of(index), step.rate()));
    rate
}

/// The time that packets spent in the queue beyond what the stream's own packets and the stalls explain.
pub(super) fn find_wait(trace: &Trace, length: Duration, rate: &Cycle<f64>) -> Cycle<Duration> {
    let mut slices = vec![Vec::new(); slice_of(length.as_secs_f64()) + 1];
    let mut done: f64 = 0.0;
    for (packet, arrived) in trace.packets.iter().filter_map(|packet| Some((packet, packet.arrived?))) {
        done = done.max(packet.sent);
        done += packet.bits / rate.at(Duration::from_secs_f64(done));
        let stall = trace.stalls.iter().rfind(|stall| stall.start < arrived);
        done = stall.map_or(done, |stall| done.max(stall.end)).min(arrived);
        if let Some(waits) = slices.get_mut(slice_of(done)) {
            waits.push(arrived - done);
        }
    }
    let mut steps: Vec<(usize, Vec<f64>)> = Vec::new();
    for (index, waits) in slices.iter().enumerate().filter(|(_, waits)| !waits.is_empty()) {
        // Jitter delays only some packets, and a queue all.
        let is_queued = waits.iter().all(|&wait| wait >= SHORTEST_WAIT);
        let wait = if is_queued { mean(waits).min(10.0) } else { 0.0 };
        match steps.last_mut() {
            Some((_, step)) if (step[0] - wait).abs() <= WAIT_STEP.max(wait / 20.0) => step.push(wait),
            _ => steps.push((index, vec![wait])),
        }
    }
    let mut wait = Cycle::constant(Duration::ZERO, length);
    steps
        .iter()
        .for_each(|(index, step)| wait.set_from(start_of(*index), Duration::from_secs_f64(mean(step))));
    wait
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn is_alike(a: f64, b: f64) -> bool {
    a.max(b) <= TOLERANCE * a.min(b)
}

fn slice_of(seconds: f64) -> usize {
    (seconds / SLICE) as usize
}

fn start_of(slice: usize) -> Duration {
    Duration::from_secs_f64(SLICE * slice as f64)
}
