//! A kernel for any processor: a machine word of bytes at a time, in either byte order, with no multiplication.
//!
//! It goes through the coefficients' bits by Horner's rule. For each bit, the sum so far is doubled, and the sources whose
//! coefficient has that bit are added. So a source costs four additions on average, and all share the doublings.

use arrayvec::ArrayVec;
use bytemuck::Zeroable;

use super::backend::Backend;
use crate::field::POLYNOMIAL;
use crate::symbol::{Block, Symbol};

pub(super) static BACKEND: Backend = Backend {
    name: "portable",
    supported: || true,
    mul_add,
    mul_add_short: |outputs, matrix, sources| mul_add(outputs, matrix, sources, true),
};

/// As many words as a small processor has registers to spare.
type Tile = [usize; 8];

/// The sources that share their doublings. More would only take more of the stack.
const GROUP: usize = 32;

fn mul_add(outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol], adds: bool) {
    for (output, row) in outputs.iter_mut().zip(matrix.chunks(sources.len())) {
        if !adds {
            output.blocks_mut().fill(Block::zeroed());
        }
        for (coefficients, sources) in row.chunks(GROUP).zip(sources.chunks(GROUP)) {
            add_group(bytemuck::cast_slice_mut(output.blocks_mut()), coefficients, sources);
        }
    }
}

fn add_group(output: &mut [Tile], coefficients: &[u8], sources: &[&Symbol]) {
    let mut by_bit = [const { ArrayVec::<&[Tile], GROUP>::new_const() }; 8];
    for (coefficient, source) in coefficients.iter().zip(sources) {
        for (_, terms) in by_bit.iter_mut().enumerate().filter(|(bit, _)| (coefficient >> bit) & 1 != 0) {
            terms.push(bytemuck::cast_slice(source.blocks()));
        }
    }
    for (at, output) in output.iter_mut().enumerate() {
        let mut sum = Tile::default();
        for terms in by_bit.iter().rev() {
            for word in &mut sum {
                *word = double(*word);
            }
            for tile in terms.iter().filter_map(|source| source.get(at)) {
                add(&mut sum, tile);
            }
        }
        add(output, &sum);
    }
}

#[inline(always)]
fn add(sum: &mut Tile, tile: &Tile) {
    for (sum, word) in sum.iter_mut().zip(tile) {
        *sum ^= word;
    }
}

/// Multiplies each byte by x.
#[inline(always)]
fn double(word: usize) -> usize {
    const ONES: usize = usize::MAX / 0xff;
    let overflows = word & (0x80 * ONES);
    // It is 0x7f in each byte that overflows, which covers the polynomial's bits.
    let mask = overflows - (overflows >> 7);
    ((word ^ overflows) << 1) ^ (mask & (usize::from(POLYNOMIAL) * ONES))
}
