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

#[derive(Debug, Default)]
pub(super) struct Gaps(VecDeque<Reminder>);

/// A packet that was only overtaken gets this long to turn up. Once announced as absent, it would be dropped.
pub(super) fn reorder_wait(latency: Duration) -> Duration {
    (latency / 4).min(ms(15))
}

impl Gaps {
    pub fn on_gap(&mut self, now: Time, numbers: Range<u64>, latency: Duration) {
        let crowded = self.0.len() >= MAX_REMINDERS;
        match self.0.back_mut() {
            Some(last) if crowded => last.numbers.end = numbers.end,
            _ => self.0.push_back(Reminder { due: now + reorder_wait(latency), numbers, is_repeat: false }),
        }
    }

    /// For packets that were shed on purpose, which cannot turn up and so need no wait.
    pub fn on_shed(&mut self, now: Time, numbers: Range<u64>) {
        match self.0.front_mut().filter(|first| first.due == now && !first.is_repeat) {
            Some(first) => first.numbers.end = numbers.end,
            None => self.0.push_front(Reminder { due: now, numbers, is_repeat: false }),
        }
        self.0.truncate(MAX_REMINDERS);
    }

    pub fn deadline(&self) -> Option<Time> {
        self.0.front().map(|reminder| reminder.due)
    }

    /// Numbers whose holes should be announced now. Each comes up twice, as the announcement may be lost.
    pub fn poll(&mut self, now: Time, latency: Duration) -> Option<Range<u64>> {
        if self.deadline()? > now {
            return None;
        }
        let Reminder { numbers, is_repeat, .. } = self.0.pop_front()?;
        if !is_repeat {
            self.0.push_back(Reminder {
                due: now + reorder_wait(latency),
                numbers: numbers.clone(),
                is_repeat: true,
            });
        }
        Some(numbers)
    }
}
