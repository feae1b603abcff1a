//! Counts the datagrams that were lost while the sender's numbers could not be followed, as in a long outage.
//!
//! Each number that was missed stands for a datagram that passed without one, or else for a lost one.

use core::ops::RangeInclusive;

#[derive(Debug, Default)]
pub(super) struct Lapse {
    is_open: bool,
    /// The places in the order of arrival of the datagrams that passed.
    orders: Option<RangeInclusive<u64>>,
    /// How many those are. Once the lapse has ended, it is how many more they are than the numbers that were missed.
    passed: u64,
}

impl Lapse {
    /// `passed` are the datagrams that have already passed since the latest that got a number.
    pub fn begin(&mut self, passed: impl Iterator<Item = u64>) {
        *self = Self { is_open: true, ..Self::default() };
        passed.for_each(|order| self.on_passed(order));
    }

    pub fn on_passed(&mut self, order: u64) {
        if self.is_open {
            self.orders = Some(self.orders.as_ref().map_or(order, |orders| *orders.start())..=order);
            self.passed += 1;
        }
    }

    /// The numbers are followed again, and this many were missed. Returns how many datagrams are lost.
    pub fn end(&mut self, missed: u64) -> u64 {
        if !core::mem::take(&mut self.is_open) {
            return 0;
        }
        let lost = missed.saturating_sub(self.passed);
        self.passed = self.passed.saturating_sub(missed);
        lost
    }

    /// A datagram that passed has turned out to have a number beyond those. Returns how many more that shows to be lost.
    pub fn on_numbered_later(&mut self, order: u64) -> u64 {
        if !self.orders.as_ref().is_some_and(|orders| orders.contains(&order)) {
            return 0;
        }
        let stood_for_a_missed_one = self.passed == 0;
        self.passed = self.passed.saturating_sub(1);
        stood_for_a_missed_one.into()
    }
}
