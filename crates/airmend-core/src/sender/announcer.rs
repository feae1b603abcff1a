//! Decides when to announce the numbers of datagrams that carry none, and how far back to reach.
//!
//! A fresh announcement follows each burst. Every so often one is a sweep, which repeats what earlier
//! ones said, far enough apart in time that one run of losses does not take them all.

use core::ops::Range;
use core::time::Duration;

use crate::time::{Time, earliest, is_due, ms};

/// A pause this long ends a burst.
const BURST_GAP: Duration = ms(1);

/// No datagram waits longer for its announcement, and fresh announcements come no closer together.
const PERIOD: Duration = ms(4);

#[derive(Debug)]
pub(super) struct Announcer {
    /// When the oldest and the newest packet without an announcement left.
    waiting: Option<(Time, Time)>,
    /// When the latest announcement with new numbers left, and those numbers.
    latest_at: Time,
    latest: Range<u64>,
    swept_at: Time,
    /// Where the stream ended at each of the latest sweeps, newest first.
    swept_to: [u64; 3],
    /// How many sweeps cover each number.
    sweeps: usize,
    /// Numbers to announce again at once.
    repeat: Option<Range<u64>>,
}

impl Announcer {
    pub fn starting_at(first: u64) -> Self {
        Self {
            waiting: None,
            latest_at: Time::ZERO,
            latest: first..first,
            swept_at: Time::ZERO,
            swept_to: [first; 3],
            sweeps: 2,
            repeat: None,
        }
    }

    pub fn on_media(&mut self, at: Time) {
        self.waiting = Some((self.waiting.map_or(at, |(oldest, _)| oldest), at));
    }

    pub fn repeat(&mut self, numbers: Range<u64>) {
        let earlier = self.repeat.take().unwrap_or(numbers.clone());
        self.repeat = Some(earlier.start.min(numbers.start)..earlier.end.max(numbers.end));
    }

    pub fn deadline(&self, latency: Duration) -> Option<Time> {
        let fresh = self
            .waiting
            .map(|(oldest, newest)| (newest + BURST_GAP).min(oldest + PERIOD).max(self.latest_at + PERIOD));
        let unswept = self.swept_to[self.sweeps - 1] < self.latest.end;
        earliest([fresh, unswept.then(|| self.swept_at + latency.mul_f32(0.8 / self.sweeps as f32))])
    }

    /// The numbers to announce now. `is_thorough` is for a receiver that cannot ask for what it misses.
    pub fn poll(&mut self, now: Time, end: u64, latency: Duration, is_thorough: bool) -> Option<Range<u64>> {
        let repeat = self.repeat.take();
        if repeat.as_ref().is_none_or(|numbers| numbers.end < end) && !is_due(self.deadline(latency), now) {
            return repeat;
        }
        self.sweeps = if is_thorough { 3 } else { 2 };
        let mut first = if now - self.latest_at < 2 * PERIOD { self.latest.start } else { self.latest.end };
        if now - self.swept_at >= latency / 5 {
            first = first.min(self.swept_to[self.sweeps - 1]);
            self.swept_to = [end, self.swept_to[0], self.swept_to[1]];
            self.swept_at = now;
        }
        if self.waiting.take().is_some() {
            self.latest_at = now;
            self.latest = self.latest.end..end;
        }
        Some(repeat.map_or(first, |numbers| numbers.start.min(first))..end)
    }
}
