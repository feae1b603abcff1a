//! Events in the order of their time, and then of their booking.

use std::collections::BTreeMap;

use airmend_core::Time;

#[derive(Debug)]
pub(crate) struct Agenda<T> {
    events: BTreeMap<(Time, u64), T>,
    booked: u64,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self { events: BTreeMap::new(), booked: 0 }
    }
}

impl<T> Agenda<T> {
    pub fn book(&mut self, at: Time, event: T) {
        self.booked += 1;
        self.events.insert((at, self.booked), event);
    }

    pub fn next_time(&self) -> Option<Time> {
        self.events.first_key_value().map(|(&(at, _), _)| at)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<T> {
        self.events.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}
