//! Lets each envelope of a path through once.

use crate::wire::ReplayWindow;

/// A [`ReplayWindow`] for counters that never wrap.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ReplayGuard(Option<(u64, ReplayWindow)>);

impl ReplayGuard {
    /// As far as a window reaches.
    const SPAN: u64 = u128::BITS as u64;

    /// The highest counter so far.
    pub fn newest(&self) -> Option<u64> {
        self.0.map(|(newest, _)| newest)
    }

    /// Whether the counter is new. From now on it is not.
    pub fn admit(&mut self, counter: u64) -> bool {
        match &mut self.0 {
            Some((newest, _)) if counter + Self::SPAN <= *newest => false,
            Some((newest, window)) if counter < *newest + Self::SPAN => {
                *newest = counter.max(*newest);
                window.admit(counter as u32)
            }
            _ => {
                self.0 = Some((counter, ReplayWindow::only(counter as u32)));
                true
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_passes_once_and_never_again_when_its_low_bits_come_round() {
        let mut guard = ReplayGuard::default();
        let counters = [5, 3, 5, 3, 6, 1 << 32 | 4, 7, 1 << 32 | 5, 1 << 32 | 4];
        let admitted = counters.map(|counter| guard.admit(counter));
        assert_eq!(admitted, [true, true, false, false, true, true, false, true, false]);
    }
}
