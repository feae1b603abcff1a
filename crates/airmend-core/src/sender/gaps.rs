//! Reminds a stream to announce the RTP packets that never reached the sender.

use alloc::collections::VecDeque;
use core::ops::Range;
use core::time::Duration;

use crate::time::{Time, ms};

/// Past this, a reminder grows to cover further holes.
const MAX_REMINDERS: usize = 64;

#[derive(Debug)]
struct Reminder {
    due: Time,
    numbers: Range<u64>,
    is_repeat: bool,
}

/// The rest of a hole whose front has come after all, as when a camera sends two frames at once.
#[derive(Debug, Default)]
struct Filling {
    numbers: Range<u64>,
    /// When the packet before them came.
    since: Time,
}

#[derive(Debug, Default)]
pub(super) struct Gaps {
    reminders: VecDeque<Reminder>,
    filling: Filling,
}

/// A packet that was only overtaken gets this long to turn up. Once announced as absent, it would get no repair.
pub(super) fn reorder_wait(latency: Duration) -> Duration {
    (latency / 4).min(ms(15))
}

impl Gaps {
    pub fn on_gap(&mut self, now: Time, numbers: Range<u64>, latency: Duration) {
        let crowded = self.reminders.len() >= MAX_REMINDERS;
        match self.reminders.back_mut() {
            Some(last) if crowded => last.numbers.end = numbers.end,
            _ => self.reminders.push_back(Reminder {
                due: now + reorder_wait(latency),
                numbers,
                is_repeat: false,
            }),
        }
    }

    /// For packets that were shed on purpose, which cannot turn up and so need no wait.
    pub fn on_shed(&mut self, now: Time, numbers: Range<u64>) {
        match self.reminders.front_mut().filter(|first| first.due == now && !first.is_repeat) {
            Some(first) => first.numbers.end = numbers.end,
            None => self.reminders.push_front(Reminder { due: now, numbers, is_repeat: false }),
        }
        self.reminders.truncate(MAX_REMINDERS);
    }

    /// A packet has come behind later ones. `hole_end` finds the end of the hole that follows it.
    pub fn on_straggler(&mut self, now: Time, number: u64, hole_end: impl FnOnce() -> u64) {
        let known = &self.filling.numbers;
        let end = if known.contains(&number) { known.end } else { hole_end() };
        self.filling = Filling { numbers: number + 1..end, since: now };
    }

    /// Whether a number's hole has been filling up towards it since then.
    pub fn is_filling(&self, number: u64, since: Time) -> bool {
        self.filling.numbers.contains(&number) && self.filling.since > since
    }

    pub fn deadline(&self) -> Option<Time> {
        self.reminders.front().map(|reminder| reminder.due)
    }

    /// Numbers whose holes should be announced now. Each comes up twice, as the announcement may be lost.
    pub fn poll(&mut self, now: Time, latency: Duration) -> Option<Range<u64>> {
        if self.deadline()? > now {
            return None;
        }
        let Reminder { numbers, is_repeat, .. } = self.reminders.pop_front()?;
        let wait = reorder_wait(latency);
        let is_filling = self.is_filling(numbers.end - 1, now.before(wait));
        if !is_repeat || is_filling {
            self.reminders.push_back(Reminder {
                due: now + wait,
                numbers: numbers.clone(),
                is_repeat: !is_filling,
            });
        }
        Some(numbers)
    }
}
