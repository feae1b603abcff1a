//! When each packet of a stream arrived, as transport-wide congestion control reports it (RFC 8888), in a byte each.

use alloc::vec::Vec;
use core::time::Duration;

use super::message::StreamId;
use crate::time::Time;

/// The unit of a step, in microseconds. A full packet takes this long at 120 Mbit/s.
const TICK_MICROS: u32 = 100;

/// Marks a packet that did not arrive by itself, or that arrived before an earlier one.
const ABSENT: u8 = 255;

/// Marks a step that follows in two bytes.
const LONG_STEP: u8 = 254;

/// A receiver's progress in one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Arrivals<'a> {
    pub stream: StreamId,
    /// All numbers before this have been delivered or given up.
    pub released: u32,
    /// How far before that the newest number lies that was given up as lost. Zero if there is none so near.
    pub lost_behind: u16,
    /// The number that the first step is about.
    pub first: u32,
    /// How long before the packet's own stamp the steps start.
    pub age: Duration,
    /// For each number, the ticks since the arrival before it.
    pub steps: &'a [u8],
}

impl Arrivals<'_> {
    /// For each number from `first` on, its arrival on the receiver's clock. `stamp` is that of the packet.
    pub fn times(&self, stamp: u32) -> impl Iterator<Item = Option<u32>> {
        read_steps(stamp, self.age, self.steps)
    }
}

/// The arrivals that these steps stand for. They start `age` before `stamp`.
pub(crate) fn read_steps(stamp: u32, age: Duration, steps: &[u8]) -> impl Iterator<Item = Option<u32>> {
    let mut time = stamp.wrapping_sub(age.as_micros() as u32);
    let mut steps = steps.iter().copied();
    core::iter::from_fn(move || {
        let ticks = match steps.next()? {
            ABSENT => return Some(None),
            LONG_STEP => u16::from_be_bytes([steps.next()?, steps.next()?]),
            short => short.into(),
        };
        time = time.wrapping_add(u32::from(ticks) * TICK_MICROS);
        Some(Some(time))
    })
}

/// Writes the steps for these arrivals, and returns the time at which they start.
pub(crate) fn write_steps(arrivals: impl Iterator<Item = Option<Time>>, steps: &mut Vec<u8>) -> Option<Time> {
    let tick = Duration::from_micros(TICK_MICROS.into());
    let mut start = None;
    let mut cursor = None;
    steps.clear();
    for arrival in arrivals {
        let Some(arrival) = arrival.filter(|&arrival| Some(arrival) >= cursor) else {
            steps.push(ABSENT);
            continue;
        };
        let previous = cursor.unwrap_or(*start.get_or_insert(arrival));
        // The rest of a tick is carried into the next step, so that errors do not add up.
        let Ok(ticks) = u16::try_from((arrival - previous).as_micros() / u128::from(TICK_MICROS)) else {
            steps.push(ABSENT);
            continue;
        };
        match u8::try_from(ticks) {
            Ok(short) if short < LONG_STEP => steps.push(short),
            _ => steps.extend([LONG_STEP].into_iter().chain(ticks.to_be_bytes())),
        }
        cursor = Some(previous + tick * ticks.into());
    }
    start
}
