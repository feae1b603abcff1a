//! A TCP download that fills the link's queue.

use std::time::Duration;

use airmend_core::Time;

/// The IP bytes of a segment: Ethernet's MTU.
pub(super) const SEGMENT_BYTES: usize = 1500;

/// The round trip to a nearby server, without the queue.
pub(super) const ROUND_TRIP: Duration = Duration::from_millis(20);

/// RFC 3390's initial window, in segments.
const INITIAL_WINDOW: f64 = 4.0;

/// Linux's largest receive buffer by default, 6 MiB, in segments.
const LARGEST_WINDOW: f64 = 4096.0;

/// Reno (RFC 5681). It sees only the queue's drops: the radio's losses are taken as retried for it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Download {
    window: f64,
    slow_start_threshold: f64,
    in_flight: u32,
    /// The loss of a segment that was sent before this has been answered already.
    halved_at: Time,
}

/// What a download's sender learns of one segment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Feedback {
    pub download: usize,
    pub sent_at: Time,
    pub arrived: bool,
}

impl Download {
    pub fn new() -> Self {
        Self {
            window: INITIAL_WINDOW,
            slow_start_threshold: LARGEST_WINDOW,
            in_flight: 0,
            halved_at: Time::ZERO,
        }
    }

    /// Takes the window's room, and returns how many segments to send.
    pub fn fill_window(&mut self) -> u32 {
        let room = (self.window.ceil() as u32).saturating_sub(self.in_flight);
        self.in_flight += room;
        room
    }

    pub fn on_feedback(&mut self, now: Time, feedback: Feedback) {
        self.in_flight -= 1;
        if feedback.arrived {
            let growth = if self.window < self.slow_start_threshold { 1.0 } else { 1.0 / self.window };
            self.window = (self.window + growth).min(LARGEST_WINDOW);
        } else if feedback.sent_at > self.halved_at {
            self.slow_start_threshold = (self.window / 2.0).max(2.0);
            self.window = self.slow_start_threshold;
            self.halved_at = now;
        }
    }
}
