//! When a stream's next key frame can be expected. Nothing else ends the freeze that a dropped reference starts.

use core::time::Duration;

use crate::time::{Time, ms};

/// With key frames further apart, a freeze is worse than the delay that it saves. x264's default is 250 frames, which
/// is this long at 25 a second.
const LONGEST_INTERVAL: Duration = ms(10_500);

/// How long an encoder gets to answer, which covers several requests.
const ANSWER_TIME: Duration = ms(3000);

/// Intervals that differ by no more than this, about a frame, are those of a fixed GOP.
const JITTER: Duration = ms(40);

#[derive(Debug)]
pub(super) struct KeyFrames {
    latest: Option<Time>,
    /// The latest intervals, newest first. A cut between scenes shortens one.
    intervals: [Option<Duration>; 3],
    can_ask: bool,
    /// One that was waited for has not come.
    has_failed: bool,
}

impl KeyFrames {
    pub fn new(can_ask: bool) -> Self {
        Self { latest: None, intervals: [None; 3], can_ask, has_failed: false }
    }

    pub fn on_key_frame(&mut self, at: Time) {
        self.intervals.rotate_right(1);
        self.intervals[0] = self.latest.replace(at).map(|latest| at - latest);
        self.has_failed = false;
    }

    /// An encoder that makes these answers a request with one too.
    pub fn on_weak_entry(&mut self) {
        self.can_ask = false;
    }

    pub fn on_failure(&mut self) {
        self.has_failed = true;
    }

    pub fn can_ask(&self) -> bool {
        self.can_ask && !self.has_failed
    }

    /// Whether another will come soon enough to drop a reference.
    pub fn are_expected(&self, now: Time) -> bool {
        let is_periodic = self.longest_interval().is_some()
            && self.latest.is_some_and(|latest| now - latest < self.patience());
        (self.can_ask || is_periodic) && !self.has_failed
    }

    /// How long to wait for one before the stream is taken to have no more.
    pub fn patience(&self) -> Duration {
        self.longest_interval().map_or(ANSWER_TIME, |interval| ANSWER_TIME.max(2 * interval))
    }

    /// When the next one is due, if they come regularly and it is not overdue.
    pub fn next_at(&self, now: Time) -> Option<Time> {
        let [Some(interval), Some(earlier), _] = self.intervals else { return None };
        let due = self.latest? + interval;
        (interval.abs_diff(earlier) <= JITTER && now <= due + JITTER).then_some(due)
    }

    fn longest_interval(&self) -> Option<Duration> {
        self.intervals.into_iter().flatten().max().filter(|&interval| interval <= LONGEST_INTERVAL)
    }
}
