//! Events in the order of their time, and then of their scheduling.

use std::collections::BTreeMap;

use airmend_core::Time;

#[derive(Debug)]
pub(crate) struct EventQueue<T> {
    events: BTreeMap<(Time, u64), T>,
    scheduled: u64,
}

impl<T> Default for EventQueue<T> {
    fn default() -> Self {
        Self { events: BTreeMap::new(), scheduled: 0 }
    }
}

impl<T> EventQueue<T> {
    pub fn schedule(&mut self, at: Time, event: T) {
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), event);
    }

    pub fn next_time(&self) -> Option<Time> {
        self.events.first_key_value().map(|(&(at, _), _)| at)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<T> {
        self.events.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}
