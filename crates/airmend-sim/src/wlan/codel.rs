//! One flow's queue under CoDel (RFC 8289), with the settings of Linux's mac80211.

use std::collections::VecDeque;
use std::time::Duration;

use airmend_core::Time;

use super::frame::Frame;

const TARGET: Duration = Duration::from_millis(20);
const INTERVAL: Duration = Duration::from_millis(100);

/// Dropping that starts again within this many intervals takes up the rate that it had reached.
const MEMORY: u32 = 16;

#[derive(Debug, Default)]
pub struct CodelQueue {
    pub frames: VecDeque<Frame>,
    /// When the delay will have stood above the target for an interval.
    standing_at: Option<Time>,
    is_dropping: bool,
    next_drop: Time,
    /// The drops that set the present rate, and how many those were when dropping last started.
    count: u32,
    starting_count: u32,
}

impl CodelQueue {
    /// The next frame to send. Those that are dropped on the way go to `dropped`.
    pub fn pop(&mut self, now: Time, dropped: &mut Vec<Frame>) -> Option<Frame> {
        let mut head = self.take(now);
        if !self.is_standing(now) {
            self.is_dropping = false;
        } else if !self.is_dropping {
            dropped.extend(head);
            head = self.take(now);
            let recent = self.count - self.starting_count;
            self.count = if recent > 1 && now - self.next_drop < MEMORY * INTERVAL { recent } else { 1 };
            self.starting_count = self.count;
            self.next_drop = now + self.spacing();
            self.is_dropping = true;
        }
        while self.is_dropping && now >= self.next_drop {
            dropped.extend(head);
            head = self.take(now);
            self.count += 1;
            self.is_dropping = self.is_standing(now);
            if self.is_dropping {
                self.next_drop += self.spacing();
            }
        }
        head
    }

    fn take(&mut self, now: Time) -> Option<Frame> {
        let head = self.frames.pop_front();
        // A queue of one packet cannot be shorter, however slow the link is.
        let is_above =
            head.as_ref().is_some_and(|head| now - head.queued_at >= TARGET) && self.frames.len() > 1;
        self.standing_at = is_above.then(|| self.standing_at.unwrap_or(now + INTERVAL));
        head
    }

    fn is_standing(&self, now: Time) -> bool {
        self.standing_at.is_some_and(|standing| now >= standing)
    }

    fn spacing(&self) -> Duration {
        INTERVAL.div_f64(f64::from(self.count).sqrt())
    }
}
