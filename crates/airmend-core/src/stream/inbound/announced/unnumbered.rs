//! Datagrams that have no number yet, in their order of arrival.

use alloc::collections::VecDeque;

use crate::fec::{BufferPool, Fingerprint};
use crate::stream::inbound::slot::Arrival;
use crate::time::Time;

#[derive(Debug, Default)]
pub(super) struct Unnumbered(VecDeque<Arrival>);

impl Unnumbered {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn oldest(&self) -> Option<&Arrival> {
        self.0.front()
    }

    pub fn newest(&self) -> Option<&Arrival> {
        self.0.back()
    }

    pub fn push(&mut self, arrival: Arrival) {
        self.0.push_back(arrival);
    }

    pub fn pop_oldest(&mut self) -> Option<Arrival> {
        self.0.pop_front()
    }

    /// The first that arrived after the one with this order.
    pub fn first_after(&self, order: u64) -> Option<&Arrival> {
        self.0.get(self.0.partition_point(|arrival| arrival.order <= order))
    }

    pub fn orders_after(&self, order: u64) -> impl Iterator<Item = u64> {
        self.0.iter().map(|arrival| arrival.order).filter(move |&later| later > order)
    }

    pub fn count_before(&self, time: Time) -> usize {
        self.0.partition_point(|arrival| arrival.at < time)
    }

    pub fn newest_with(&self, fingerprint: Fingerprint) -> Option<&Arrival> {
        self.0.iter().rfind(|arrival| arrival.fingerprint == fingerprint)
    }

    pub fn take_oldest_with(&mut self, fingerprint: Fingerprint) -> Option<Arrival> {
        self.0.remove(self.0.iter().position(|arrival| arrival.fingerprint == fingerprint)?)
    }

    /// Takes the newest with this content among the first `count`, and returns how many lay before it too.
    pub fn take_newest_among(&mut self, count: usize, fingerprint: Fingerprint) -> Option<(usize, Arrival)> {
        let index = self.0.range(..count).rposition(|arrival| arrival.fingerprint == fingerprint)?;
        Some((index, self.0.remove(index)?))
    }

    pub fn forget_oldest(&mut self, count: usize, pool: &mut BufferPool) {
        for arrival in self.0.drain(..count) {
            pool.recycle(arrival.symbol);
        }
    }
}
