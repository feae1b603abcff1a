//! How long bytes take to leave, at a rate that changes and stalls.

use std::time::Duration;

use airmend_core::Time;

use super::LinkSettings;
use crate::capacity::{Capacity, Sample, time_to_send};
use crate::episodes::Timetable;

/// The sending side of one direction.
#[derive(Debug)]
pub(super) struct Transmitter {
    /// Bits a second, or infinity.
    rate: f64,
    capacity: Option<Capacity>,
    heeds: Heeds,
    stalls: Timetable,
}

/// What a direction takes from the link's capacity.
#[derive(Clone, Copy, Debug)]
pub(super) enum Heeds {
    EveryRate,
    /// A recording is of one direction. The other is only taken to be silent at the same times.
    OnlySilence,
}

impl Transmitter {
    pub fn new(settings: &LinkSettings, heeds: Heeds) -> Self {
        Self {
            rate: settings.rate.unwrap_or(f64::INFINITY),
            capacity: settings.capacity.clone(),
            heeds,
            stalls: Timetable::of_stalls(settings.stall, settings.seed),
        }
    }

    /// When the last of these bytes has left, if the first may leave at `start`.
    pub fn finish(&self, start: Time, bytes: usize) -> Time {
        start + time_to_send(start - Time::ZERO, bytes, |at| self.sample_at(at))
    }

    /// The rate at this time, and when it may next change.
    fn sample_at(&self, at: Duration) -> Sample {
        let mut sample = Sample { end: Duration::MAX, bits_per_second: self.rate };
        if let Some(stall) = self.stalls.current_or_next(at) {
            if stall.contains(&at) {
                return Sample { end: stall.end, bits_per_second: 0.0 };
            }
            sample.end = stall.start;
        }
        if let Some(capacity) = &self.capacity {
            let recorded = capacity.sample_at(at);
            sample.end = sample.end.min(recorded.end);
            if matches!(self.heeds, Heeds::EveryRate) || recorded.bits_per_second == 0.0 {
                sample.bits_per_second = self.rate.min(recorded.bits_per_second);
            }
        }
        sample
    }
}
