//! A moving stretch of numbered slots, and the widening of wrapped numbers.

use alloc::collections::VecDeque;
use core::ops::{Index, IndexMut, Range};
use core::time::Duration;

use crate::time::ms;

/// The most slots that a stream keeps.
pub(crate) const MAX_SLOTS: u64 = 16_384;

/// The most gaps that an agent follows as they fill. Each is a frame that the camera is sending beside a later one.
pub(crate) const MAX_FILLING: usize = 8;

/// Where counting starts, far enough from zero that widening never goes below it.
pub(crate) const ORIGIN: u64 = 1 << 40;

/// How long a stream remembers a datagram, so as to tell a straggler from a restart.
pub(crate) fn memory(latency: Duration) -> Duration {
    ms(2000).max(2 * latency)
}

/// The number nearest to `near` that ends in these 16 bits.
pub(crate) fn widen16(low: u16, near: u64) -> u64 {
    near.wrapping_add_signed((low.wrapping_sub(near as u16) as i16).into())
}

/// The number nearest to `near` that ends in these 32 bits.
pub(crate) fn widen32(low: u32, near: u64) -> u64 {
    near.wrapping_add_signed((low.wrapping_sub(near as u32) as i32).into())
}

/// Whether a wrapping counter has moved on from `old`.
pub(crate) fn is_newer(new: u32, old: u32) -> bool {
    new.wrapping_sub(old) as i32 > 0
}

/// Slots for the numbers `first()..end()`.
#[derive(Debug)]
pub(crate) struct Ring<T> {
    first: u64,
    slots: VecDeque<T>,
}

impl<T> Ring<T> {
    pub fn starting_at(first: u64) -> Self {
        Self { first, slots: VecDeque::new() }
    }

    pub fn first(&self) -> u64 {
        self.first
    }

    pub fn end(&self) -> u64 {
        self.first + self.slots.len() as u64
    }

    pub fn len(&self) -> u64 {
        self.slots.len() as u64
    }

    pub fn get(&self, number: u64) -> Option<&T> {
        self.slots.get(usize::try_from(number.checked_sub(self.first)?).ok()?)
    }

    pub fn get_mut(&mut self, number: u64) -> Option<&mut T> {
        self.slots.get_mut(usize::try_from(number.checked_sub(self.first)?).ok()?)
    }

    /// The part of `numbers` that has slots.
    pub fn clip(&self, numbers: Range<u64>) -> Range<u64> {
        let start = numbers.start.clamp(self.first, self.end());
        start..numbers.end.clamp(start, self.end())
    }

    pub fn range(&self, numbers: Range<u64>) -> impl DoubleEndedIterator<Item = (u64, &T)> {
        self.clip(numbers).map(|number| (number, &self[number]))
    }

    /// The first number whose slot fails `is_before`, which must hold for a leading run only.
    pub fn partition_point(&self, is_before: impl FnMut(&T) -> bool) -> u64 {
        self.first + self.slots.partition_point(is_before) as u64
    }

    /// Adds slots up to, and not including, `end`.
    pub fn extend_to(&mut self, end: u64, slot: impl FnMut() -> T) {
        if end > self.end() {
            self.reserve((end - self.first) as usize);
            self.slots.resize_with((end - self.first) as usize, slot);
        }
    }

    /// Adds a slot, and returns its number.
    pub fn push(&mut self, slot: T) -> u64 {
        self.reserve(self.slots.len() + 1);
        self.slots.push_back(slot);
        self.end() - 1
    }

    /// A ring goes round all of its memory, so doubling that would leave up to half of it resident for nothing.
    pub fn reserve(&mut self, len: usize) {
        if len > self.slots.capacity() {
            self.slots.reserve_exact(len + len / 4 - self.slots.len());
        }
    }

    pub fn front(&self) -> Option<&T> {
        self.slots.front()
    }

    pub fn pop_front(&mut self) -> Option<T> {
        let slot = self.slots.pop_front()?;
        self.first += 1;
        Some(slot)
    }

    /// Drops the slots before `first`, which may lie beyond the end.
    pub fn forget_before(&mut self, first: u64) {
        let count = first.saturating_sub(self.first);
        self.slots.drain(..count.min(self.len()) as usize);
        self.first += count;
    }

    pub fn restart_at(&mut self, first: u64) {
        self.slots.clear();
        self.first = first;
    }
}

impl<T> Index<u64> for Ring<T> {
    type Output = T;

    fn index(&self, number: u64) -> &T {
        &self.slots[(number - self.first) as usize]
    }
}

impl<T> IndexMut<u64> for Ring<T> {
    fn index_mut(&mut self, number: u64) -> &mut T {
        &mut self.slots[(number - self.first) as usize]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn widening_crosses_the_wrap_both_ways() {
        assert_eq!(widen16(2, ORIGIN + 0xfffe), ORIGIN + 0x1_0002);
        assert_eq!(widen16(0xfffe, ORIGIN + 2), ORIGIN - 2);
        assert_eq!(widen32(1, ORIGIN - 1), ORIGIN + 1);
        assert_eq!(widen32(u32::MAX, ORIGIN + 1), ORIGIN - 1);
        assert!(is_newer(0, u32::MAX) && !is_newer(u32::MAX, 0) && !is_newer(5, 5));
    }
}
