//! Timers for many things, each of which keeps one deadline that moves often.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use airmend_core::Time;

/// The earliest wake-up that is booked for one thing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Booking(Option<Time>);

/// A deadline that moves later keeps its earlier booking, and is looked at again then. That makes the common
/// case, a packet that pushes a timer back, cost nothing.
#[derive(Debug)]
pub struct WakeUps<K>(BinaryHeap<Reverse<(Time, K)>>);

impl<K: Ord> Default for WakeUps<K> {
    fn default() -> Self {
        Self(BinaryHeap::new())
    }
}

impl<K: Ord + Copy> WakeUps<K> {
    pub fn book(&mut self, key: K, booking: &mut Booking, deadline: Option<Time>) {
        if let Some(due) = deadline.filter(|&due| booking.0.is_none_or(|booked| due < booked)) {
            booking.0 = Some(due);
            self.0.push(Reverse((due, key)));
        }
    }

    pub fn next(&self) -> Option<Time> {
        self.0.peek().map(|&Reverse((at, _))| at)
    }

    /// Moves the keys that are due into `keys`. Taking them all first keeps one that is always due from starving the rest.
    pub fn take_due(&mut self, now: Time, keys: &mut Vec<K>) {
        while let Some(&Reverse((_, key))) = self.0.peek().filter(|next| next.0.0 <= now) {
            self.0.pop();
            keys.push(key);
        }
    }
}

impl Booking {
    /// Whether the wake-up that has come is this booking's own, and not one that it replaced.
    pub fn redeem(&mut self, now: Time) -> bool {
        self.0.take_if(|booked| *booked <= now).is_some()
    }
}
