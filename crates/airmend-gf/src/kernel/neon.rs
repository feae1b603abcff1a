//! The kernel for 64-bit ARM: two nibble look-ups for each product.

use core::arch::aarch64::*;

use super::backend::Backend;
use super::lanes::{self, Lanes};
use crate::field::NIBBLE_PRODUCTS;
use crate::symbol::Symbol;

pub(super) static BACKEND: Backend =
    Backend { name: "neon", supported: || true, mul_add, mul_add_short: lanes::mul_add_short::<Neon> };

fn mul_add(outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol], adds: bool) {
    // SAFETY: this module is built only for targets that always have NEON.
    unsafe { lanes::mul_add::<Neon, 4, 4>(outputs, matrix, sources, adds) }
}

struct Neon;

// SAFETY: the vector is 16 plain bytes.
unsafe impl Lanes for Neon {
    type Vector = uint8x16_t;
    type Operand = [uint8x16_t; 2];
    type Factor = [uint8x16_t; 2];

    #[inline(always)]
    unsafe fn operand(vector: uint8x16_t) -> Self::Operand {
        // SAFETY: the caller vouches for the instructions.
        unsafe { [vandq_u8(vector, vdupq_n_u8(0x0f)), vshrq_n_u8::<4>(vector)] }
    }

    #[inline(always)]
    unsafe fn factor(coefficient: u8) -> Self::Factor {
        let tables = NIBBLE_PRODUCTS[usize::from(coefficient)].as_ptr();
        // SAFETY: the entry holds two 16-byte tables, and the caller vouches for the instructions.
        unsafe { [vld1q_u8(tables), vld1q_u8(tables.add(16))] }
    }

    #[inline(always)]
    unsafe fn mul_add(sum: uint8x16_t, nibbles: Self::Operand, tables: Self::Factor) -> uint8x16_t {
        // SAFETY: the caller vouches for the instructions.
        unsafe {
            veorq_u8(sum, veorq_u8(vqtbl1q_u8(tables[0], nibbles[0]), vqtbl1q_u8(tables[1], nibbles[1])))
        }
    }
}
