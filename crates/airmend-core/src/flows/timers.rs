//! Timers for many owners, each with one deadline that moves often.

use alloc::collections::BinaryHeap;
use core::cmp::Reverse;

use crate::time::Time;

/// When one owner is next woken by its [`TimerQueue`].
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Timer(Option<Time>);

impl Timer {
    /// Disarms the timer if it has run out, and returns whether it had.
    pub fn expire(&mut self, now: Time) -> bool {
        self.0.take_if(|due| *due <= now).is_some()
    }
}

/// The armed timers of many owners, earliest first.
///
/// A deadline that moves later leaves its timer as it was, and the owner is woken early. So the common case, a packet
/// that pushes a deadline back, costs nothing.
#[derive(Debug)]
pub(super) struct TimerQueue<K>(BinaryHeap<Reverse<(Time, K)>>);

impl<K: Ord> Default for TimerQueue<K> {
    fn default() -> Self {
        Self(BinaryHeap::new())
    }
}

impl<K: Ord + Copy> TimerQueue<K> {
    /// Has `owner` woken no later than `deadline`.
    pub fn arm(&mut self, owner: K, timer: &mut Timer, deadline: Option<Time>) {
        if let Some(deadline) = deadline
            && timer.0.is_none_or(|armed| deadline < armed)
        {
            timer.0 = Some(deadline);
            self.0.push(Reverse((deadline, owner)));
        }
    }

    /// The earliest wake-up.
    pub fn next_timeout(&self) -> Option<Time> {
        self.0.peek().map(|&Reverse((at, _))| at)
    }

    /// An owner whose wake-up has come. It may be one that an earlier wake-up replaced: [`Timer::expire`] tells.
    pub fn pop_due(&mut self, now: Time) -> Option<K> {
        if self.next_timeout()? > now {
            return None;
        }
        self.0.pop().map(|Reverse((_, owner))| owner)
    }
}
