//! Kernels for x86-64: two nibble look-ups for each product, or one affine transform with GFNI.

use core::arch::x86_64::*;

use super::backend::Backend;
use super::lanes::{self, Lanes};
use crate::field::{NIBBLE_PRODUCTS, slow_mul};
use crate::symbol::Symbol;

/// Multiplication by each coefficient as a bit matrix. `gf2p8affine` takes result bit `i` from byte `7 - i`.
static BIT_MATRICES: [u64; 256] = {
    let mut table = [0; 256];
    let mut index = 0;
    while index < 256 * 64 {
        let coefficient = index / 64;
        let input = index / 8 % 8;
        let output = index % 8;
        let bit = (slow_mul(coefficient as u8, 1 << input) >> output) & 1;
        table[coefficient] |= (bit as u64) << (8 * (7 - output) + input);
        index += 1;
    }
    table
};

macro_rules! nibble_lanes {
    ($name:ident: $vector:ty, $spread:expr, $splat:ident, $and:ident, $xor:ident, $shift:ident, $shuffle:ident) => {
        struct $name;

        // SAFETY: an integer vector is plain bytes, at most 64 of them.
        unsafe impl Lanes for $name {
            type Vector = $vector;
            type Operand = [$vector; 2];
            type Factor = [$vector; 2];

            #[inline(always)]
            unsafe fn operand(vector: $vector) -> [$vector; 2] {
                // SAFETY: the caller vouches for the instructions.
                unsafe { [$and(vector, $splat(0x0f)), $and($shift::<4>(vector), $splat(0x0f))] }
            }

            #[inline(always)]
            unsafe fn factor(coefficient: u8) -> [$vector; 2] {
                let tables = NIBBLE_PRODUCTS[usize::from(coefficient)].as_ptr().cast::<__m128i>();
                // SAFETY: the entry holds two 16-byte tables, and the caller vouches for the instructions.
                unsafe { [$spread(_mm_loadu_si128(tables)), $spread(_mm_loadu_si128(tables.add(1)))] }
            }

            #[inline(always)]
            unsafe fn mul_add(sum: $vector, nibbles: [$vector; 2], tables: [$vector; 2]) -> $vector {
                // SAFETY: the caller vouches for the instructions.
                unsafe { $xor(sum, $xor($shuffle(tables[0], nibbles[0]), $shuffle(tables[1], nibbles[1]))) }
            }
        }
    };
}

macro_rules! affine_lanes {
    ($name:ident: $vector:ty, $splat:ident, $xor:ident, $affine:ident) => {
        struct $name;

        // SAFETY: an integer vector is plain bytes, at most 64 of them.
        unsafe impl Lanes for $name {
            type Vector = $vector;
            type Operand = $vector;
            type Factor = $vector;

            #[inline(always)]
            unsafe fn operand(vector: $vector) -> $vector {
                vector
            }

            #[inline(always)]
            unsafe fn factor(coefficient: u8) -> $vector {
                // SAFETY: the caller vouches for the instructions.
                unsafe { $splat(BIT_MATRICES[usize::from(coefficient)] as i64) }
            }

            #[inline(always)]
            unsafe fn mul_add(sum: $vector, vector: $vector, matrix: $vector) -> $vector {
                // SAFETY: the caller vouches for the instructions.
                unsafe { $xor(sum, $affine::<0>(vector, matrix)) }
            }
        }
    };
}

nibble_lanes!(Ssse3: __m128i, core::convert::identity,
    _mm_set1_epi8, _mm_and_si128, _mm_xor_si128, _mm_srli_epi16, _mm_shuffle_epi8);
nibble_lanes!(Avx2: __m256i, _mm256_broadcastsi128_si256,
    _mm256_set1_epi8, _mm256_and_si256, _mm256_xor_si256, _mm256_srli_epi16, _mm256_shuffle_epi8);
nibble_lanes!(Avx512: __m512i, _mm512_broadcast_i32x4,
    _mm512_set1_epi8, _mm512_and_si512, _mm512_xor_si512, _mm512_srli_epi16, _mm512_shuffle_epi8);
affine_lanes!(Avx2Gfni: __m256i, _mm256_set1_epi64x, _mm256_xor_si256, _mm256_gf2p8affine_epi64_epi8);
affine_lanes!(Avx512Gfni: __m512i, _mm512_set1_epi64, _mm512_xor_si512, _mm512_gf2p8affine_epi64_epi8);

/// One list of features both guards a kernel and enables its instructions, so the two cannot differ.
macro_rules! backend {
    ($name:literal, $lanes:ty, widths $width:literal $wide:literal, $($feature:tt),+) => {{
        cpufeatures::new!(detected, $($feature),+);

        $(#[target_feature(enable = $feature)])+
        unsafe fn mul_add(outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol], adds: bool) {
            // SAFETY: this function has the features that its lanes use.
            unsafe { lanes::mul_add::<$lanes, $width, $wide>(outputs, matrix, sources, adds) }
        }

        $(#[target_feature(enable = $feature)])+
        unsafe fn mul_add_short(outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol]) {
            // SAFETY: as above.
            unsafe { lanes::mul_add_short::<$lanes>(outputs, matrix, sources) }
        }

        Backend { name: $name, supported: detected::get, mul_add, mul_add_short }
    }};
}

pub(super) static BACKENDS: [Backend; 5] = [
    backend!("avx512-gfni", Avx512Gfni, widths 5 10, "avx512f", "avx512bw", "gfni"),
    backend!("avx2-gfni", Avx2Gfni, widths 2 5, "avx2", "gfni"),
    backend!("avx512", Avx512, widths 4 8, "avx512f", "avx512bw"),
    backend!("avx2", Avx2, widths 2 4, "avx2"),
    backend!("ssse3", Ssse3, widths 2 4, "ssse3"),
];
