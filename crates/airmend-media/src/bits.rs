//! Reads fields from the first bytes of a header.

/// The first eight bytes, which hold every field that classifying needs.
pub(crate) struct Bits {
    word: u64,
    left: u32,
}

impl Bits {
    #[inline]
    pub fn new(bytes: &[u8]) -> Self {
        let word = bytes
            .first_chunk()
            .copied()
            .unwrap_or_else(|| core::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0)));
        Self { word: u64::from_be_bytes(word), left: 8 * bytes.len().min(8) as u32 }
    }

    /// Takes up to 32 bits.
    #[inline]
    pub fn take(&mut self, count: u32) -> Option<u32> {
        self.left = self.left.checked_sub(count)?;
        let value = self.word.unbounded_shr(64 - count) as u32;
        self.word <<= count;
        Some(value)
    }

    #[inline]
    pub fn flag(&mut self) -> Option<bool> {
        self.take(1).map(|bit| bit == 1)
    }

    /// An unsigned Exp-Golomb code (H.264, section 9.1).
    #[inline]
    pub fn golomb(&mut self) -> Option<u32> {
        let zeros = self.word.leading_zeros();
        if zeros >= 32 {
            return None;
        }
        self.take(zeros)?;
        Some(self.take(zeros + 1)? - 1)
    }
}
