//! The generator that lays out the matrix: Park and Miller's minimal standard (RFC 5170, section 5.7).

const MULTIPLIER: u64 = 16_807;
pub(crate) const MODULUS: u32 = 0x7fff_ffff;

/// It holds the latest value, which lies from 1 to one less than the modulus.
pub(crate) struct MinimalStandard(pub u32);

impl MinimalStandard {
    /// A number from 0 to one less than `bound`. The RFC scales it in floating point, so the same is done here.
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = (u64::from(self.0) * MULTIPLIER % u64::from(MODULUS)) as u32;
        (f64::from(self.0) * bound as f64 / f64::from(MODULUS)) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ten_thousandth_value_is_the_rfcs() {
        let mut generator = MinimalStandard(1);
        for _ in 0..10_000 {
            generator.below(2);
        }
        assert_eq!(generator.0, 1_043_618_065);
    }
}
