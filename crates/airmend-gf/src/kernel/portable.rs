//! A kernel for any processor: a machine word of bytes at a time, in either byte order.

use core::array;

use super::backend::Backend;
use super::lanes::{self, Lanes};
use crate::field::slow_mul;
use crate::symbol::Symbol;

pub(super) static BACKEND: Backend =
    Backend { name: "portable", supported: || true, mul_add, mul_add_short: lanes::mul_add_short::<Words> };

fn mul_add(outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol], adds: bool) {
    // SAFETY: `Words` uses no special instructions.
    unsafe { lanes::mul_add::<Words, 4, 4>(outputs, matrix, sources, adds) }
}

/// For each coefficient, its product with each single bit.
static BIT_PRODUCTS: [[u8; 8]; 256] = {
    let mut table = [[0; 8]; 256];
    let mut index = 0;
    while index < 256 * 8 {
        table[index / 8][index % 8] = slow_mul((index / 8) as u8, 1 << (index % 8));
        index += 1;
    }
    table
};

struct Words;

// SAFETY: a `usize` is plain bytes, at most eight of them.
unsafe impl Lanes for Words {
    type Vector = usize;
    /// Each bit of every byte, moved to the bottom of its byte.
    type Operand = [usize; 8];
    type Factor = &'static [u8; 8];

    #[inline(always)]
    unsafe fn operand(word: usize) -> [usize; 8] {
        array::from_fn(|bit| (word >> bit) & (usize::MAX / 0xff))
    }

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> Self::Factor {
        &BIT_PRODUCTS[usize::from(coefficient)]
    }

    #[inline(always)]
    unsafe fn mul_add(sum: usize, bits: [usize; 8], products: Self::Factor) -> usize {
        // Each byte of a plane is 0 or 1, so an integer product never carries into the next byte.
        (0..8).fold(sum, |sum, bit| sum ^ bits[bit].wrapping_mul(usize::from(products[bit])))
    }
}
