//! Decides when to announce the numbers of datagrams that carry none, and how far back to reach.
//!
//! A fresh announcement follows each burst. Every so often one is a sweep, which repeats what earlier
//! ones said, far enough apart in time that one run of losses does not take them all.

use core::ops::Range;
use core::time::Duration;

use crate::link::model::PathEstimate;
use crate::policy::SentPacket;
use crate::ring::ORIGIN;
use crate::time::{Time, earliest, is_due, ms};

/// A pause this long ends a burst.
const BURST_GAP: Duration = ms(1);

/// No datagram waits longer for its announcement. Only a full batch brings fresh announcements closer together.
const PERIOD: Duration = ms(4);

/// A receiver holds each datagram until its announcement comes, and a slow link stretches a burst. So an announcement
/// follows once the datagrams before it take this share of the budget on the link, within these bounds on their count.
const LINK_SHARE: u32 = 4;
const MIN_BATCH: usize = 4;
const MAX_BATCH: usize = 32;

/// Arrivals are reported only once they are announced. A sender that adapts its media must hear of a dip within a frame or
/// two, before the link's rate shows it.
const MAX_BATCH_IF_ADAPTING: usize = 12;

#[derive(Debug)]
pub(super) struct Announcer {
    /// When the oldest and the newest packet without an announcement left.
    waiting: Option<(Time, Time)>,
    /// How many of those there are, and whether that is enough for an announcement at once.
    batch: usize,
    is_batch_full: bool,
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
            batch: 0,
            is_batch_full: false,
            latest_at: Time::ZERO,
            latest: first..first,
            swept_at: Time::ZERO,
            swept_to: [first; 3],
            sweeps: 2,
            repeat: None,
        }
    }

    pub fn on_media(&mut self, sent: &SentPacket, path: &PathEstimate, adapts_media: bool) {
        self.waiting = Some((self.waiting.map_or(sent.at, |(oldest, _)| oldest), sent.at));
        self.batch += 1;
        let takes_long = path.time_to_send(self.batch * sent.len) > path.latency / LINK_SHARE;
        let max_batch = if adapts_media { MAX_BATCH_IF_ADAPTING } else { MAX_BATCH };
        // A receiver can recover nothing before its first announcement, so a group's batches start at one and double.
        let announced = self.latest.end.saturating_sub(ORIGIN).clamp(1, MAX_BATCH as u64) as usize;
        let max_batch = if path.group { max_batch.min(announced) } else { max_batch };
        self.is_batch_full = self.batch >= if takes_long { MIN_BATCH.min(max_batch) } else { max_batch };
    }

    pub fn repeat(&mut self, numbers: Range<u64>) {
        let earlier = self.repeat.take().unwrap_or(numbers.clone());
        self.repeat = Some(earlier.start.min(numbers.start)..earlier.end.max(numbers.end));
    }

    pub fn deadline(&self, latency: Duration) -> Option<Time> {
        let fresh = self.waiting.map(|(oldest, newest)| {
            let after_burst = (newest + BURST_GAP).min(oldest + PERIOD).max(self.latest_at + PERIOD);
            if self.is_batch_full { newest } else { after_burst }
        });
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
            self.batch = 0;
            self.latest_at = now;
            self.latest = self.latest.end..end;
        }
        Some(repeat.map_or(first, |numbers| numbers.start.min(first))..end)
    }
}
