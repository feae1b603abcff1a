//! Reminds a stream to announce the RTP packets that never reached the sender.

use alloc::collections::VecDeque;
use core::ops::Range;
use core::time::Duration;

use arrayvec::ArrayVec;

use crate::ring::MAX_FILLING;
use crate::time::{Time, ms};

/// Past this, a reminder grows to cover further holes.
const MAX_REMINDERS: usize = 64;

#[derive(Debug)]
struct Reminder {
    due: Time,
    numbers: Range<u64>,
    is_repeat: bool,
    is_shed: bool,
}

/// The rest of a hole whose front has come after all, as when a camera sends two frames at once.
#[derive(Debug)]
struct Filling {
    numbers: Range<u64>,
    /// When the packet before them came.
    since: Time,
}

#[derive(Debug, Default)]
pub(super) struct Gaps {
    reminders: VecDeque<Reminder>,
    /// The latest to have had a packet comes last.
    filling: ArrayVec<Filling, MAX_FILLING>,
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
                is_shed: false,
            }),
        }
    }

    /// For packets that were shed on purpose, which cannot turn up and so need no wait.
    pub fn on_shed(&mut self, now: Time, numbers: Range<u64>) {
        match self.reminders.front_mut().filter(|first| first.due == now && !first.is_repeat) {
            Some(first) => first.numbers.end = numbers.end,
            None => {
                self.reminders.push_front(Reminder { due: now, numbers, is_repeat: false, is_shed: true })
            }
        }
        self.reminders.truncate(MAX_REMINDERS);
    }

    /// A packet has come behind later ones. `hole_end` finds the end of the hole that follows it.
    pub fn on_straggler(&mut self, now: Time, number: u64, hole_end: impl FnOnce() -> u64) {
        let known = self.filling.iter().position(|hole| hole.numbers.contains(&number));
        let end = known.map_or_else(hole_end, |index| self.filling.remove(index).numbers.end);
        if number + 1 < end {
            if self.filling.is_full() {
                self.filling.remove(0);
            }
            self.filling.push(Filling { numbers: number + 1..end, since: now });
        }
    }

    /// Whether a hole has been filling up towards any of these numbers since then.
    pub fn is_filling(&self, numbers: &Range<u64>, since: Time) -> bool {
        self.filling.iter().any(|hole| {
            hole.since > since && hole.numbers.start < numbers.end && numbers.start < hole.numbers.end
        })
    }

    pub fn deadline(&self) -> Option<Time> {
        self.reminders.front().map(|reminder| reminder.due)
    }

    /// Numbers whose holes should be announced now. Once they have stopped filling they come up twice, as the
    /// announcement may be lost. Beside them is whether their holes now count as missing: it is the last time, and they were not shed.
    pub fn poll(&mut self, now: Time, latency: Duration) -> Option<(Range<u64>, bool)> {
        if self.deadline()? > now {
            return None;
        }
        let Reminder { numbers, is_repeat, is_shed, .. } = self.reminders.pop_front()?;
        let wait = reorder_wait(latency);
        let is_filling = self.is_filling(&numbers, now.before(wait));
        if !is_repeat || is_filling {
            self.reminders.push_back(Reminder {
                due: now + wait,
                numbers: numbers.clone(),
                is_repeat: !is_filling,
                is_shed,
            });
        }
        Some((numbers, is_repeat && !is_filling && !is_shed))
    }
}
