//! Finds start codes in an elementary stream that comes in pieces, and hands on the first bytes after each.

use arrayvec::ArrayVec;

/// Enough for a NAL header and the fields that follow it.
const PEEK: usize = 10;

/// A frame's first slice comes after its parameter sets and SEI. Past this many bytes it is not coming.
const SEARCH_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, Default)]
pub(super) struct Scanner {
    budget: usize,
    zeros: u8,
    unit: Option<ArrayVec<u8, PEEK>>,
}

impl Scanner {
    pub fn new(is_active: bool) -> Self {
        Self { budget: if is_active { SEARCH_BYTES } else { 0 }, ..Self::default() }
    }

    /// `take` returns whether to go on.
    pub fn scan(&mut self, bytes: &[u8], take: &mut dyn FnMut(&[u8]) -> bool) {
        let bytes = &bytes[..bytes.len().min(self.budget)];
        self.budget -= bytes.len();
        for &byte in bytes {
            let is_start = byte == 1 && self.zeros >= 2;
            self.zeros = if byte == 0 { self.zeros.saturating_add(1) } else { 0 };
            if let Some(unit) = &mut self.unit {
                if !is_start {
                    unit.push(byte);
                }
                if is_start || unit.is_full() {
                    let goes_on = take(unit);
                    self.unit = None;
                    if !goes_on {
                        self.budget = 0;
                        return;
                    }
                }
            }
            if is_start {
                self.unit = Some(ArrayVec::new());
            }
        }
        // A tiny frame may end here, so try what there is. If more comes, the unit is read again.
        if self.unit.as_ref().is_some_and(|unit| !take(unit)) {
            self.budget = 0;
        }
    }
}
