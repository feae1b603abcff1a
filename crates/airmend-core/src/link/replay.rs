//! Lets each numbered packet through once, with the ring of words of RFC 6479.

use crate::ring::{MAX_SLOTS, ORIGIN, Ring, widen32};

const WORD: u64 = u64::BITS as u64;

/// Remembers which of the latest counters have come. It reaches as far back as a stream does, so a packet that a link
/// has reordered is taken for as long as it can be of use.
#[derive(Debug)]
pub(crate) struct ReplayWindow {
    /// One bit for each counter.
    words: Ring<u64>,
    /// Counters before this one are refused.
    oldest: u64,
    newest: Option<u64>,
}

impl Default for ReplayWindow {
    fn default() -> Self {
        Self::starting_at(0)
    }
}

impl ReplayWindow {
    /// A window that refuses all counters before this one.
    pub fn starting_at(oldest: u64) -> Self {
        Self { words: Ring::starting_at(oldest / WORD), oldest, newest: None }
    }

    /// A window that has seen this wrapping counter, and refuses all before it.
    pub fn after(counter: u32) -> Self {
        let counter = ORIGIN + u64::from(counter);
        Self { newest: Some(counter), ..Self::starting_at(counter + 1) }
    }

    pub fn oldest(&self) -> u64 {
        self.oldest
    }

    /// The highest counter so far.
    pub fn newest(&self) -> Option<u64> {
        self.newest
    }

    /// The full value of a counter that wraps at 32 bits.
    pub fn widen(&self, counter: u32) -> u64 {
        self.newest.map_or(ORIGIN + u64::from(counter), |newest| widen32(counter, newest))
    }

    /// Whether the counter is new. From now on it is not.
    pub fn admit(&mut self, counter: u64) -> bool {
        if counter < self.oldest {
            return false;
        }
        if Some(counter) > self.newest {
            self.advance_to(counter);
        }
        let (word, bit) = (&mut self.words[counter / WORD], 1 << (counter % WORD));
        let is_new = *word & bit == 0;
        *word |= bit;
        is_new
    }

    pub fn refuse_before(&mut self, oldest: u64) {
        self.oldest = self.oldest.max(oldest);
        self.words.forget_before(self.oldest / WORD);
    }

    /// Lets a counter through once more.
    pub fn forget(&mut self, counter: u64) {
        if let Some(word) = self.words.get_mut(counter / WORD) {
            *word &= !(1 << (counter % WORD));
        }
    }

    fn advance_to(&mut self, newest: u64) {
        self.newest = Some(newest);
        self.refuse_before((newest + 1).saturating_sub(MAX_SLOTS));
        self.words.reserve((MAX_SLOTS / WORD + 1) as usize);
        self.words.extend_to(newest / WORD + 1, || 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_passes_once_and_never_again_when_its_low_bits_come_round() {
        let mut window = ReplayWindow::default();
        let counters = [5, 3, 5, 3, 6, 1 << 32 | 4, 7, 1 << 32 | 5, 1 << 32 | 4];
        let admitted = counters.map(|counter| window.admit(counter));
        assert_eq!(admitted, [true, true, false, false, true, true, false, true, false]);
    }

    #[test]
    fn a_wrapping_counter_passes_if_it_is_within_the_window_and_after_its_start() {
        let mut window = ReplayWindow::after(u32::MAX - 1);
        let span = MAX_SLOTS as u32;
        let counters = [u32::MAX - 1, u32::MAX - 2, 1, 0, 0, u32::MAX, 1, span + 72, 73, 72];
        let admitted = counters.map(|counter| window.admit(window.widen(counter)));
        assert_eq!(admitted, [false, false, true, true, false, true, false, true, true, false]);
    }
}
