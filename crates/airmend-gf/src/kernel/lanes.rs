//! The multiply-and-add loop, written once over a small vector trait.

use core::{array, slice};

use crate::symbol::{Block, Symbol};

/// A way to multiply a vector of field elements by one constant.
///
/// # Safety
/// `Vector` must be plain bytes, with a size and an alignment that divide 64. The methods may be called
/// only on a processor that has the instructions they use.
pub(super) unsafe trait Lanes {
    type Vector: Copy;
    /// A source vector, prepared once for all the coefficients that it meets.
    type Operand: Copy;
    /// A coefficient, prepared once for all the vectors that it meets.
    type Factor: Copy;

    unsafe fn operand(vector: Self::Vector) -> Self::Operand;
    unsafe fn factor(coefficient: u8) -> Self::Factor;
    unsafe fn mul_add(sum: Self::Vector, operand: Self::Operand, factor: Self::Factor) -> Self::Vector;
}

#[inline(always)]
fn vectors<L: Lanes>(blocks: &[Block]) -> &[L::Vector] {
    let len = size_of_val(blocks) / size_of::<L::Vector>();
    // SAFETY: by the contract of `Lanes`, a block is a whole number of aligned, valid vectors.
    unsafe { core::slice::from_raw_parts(blocks.as_ptr().cast(), len) }
}

#[inline(always)]
fn vectors_mut<L: Lanes>(blocks: &mut [Block]) -> &mut [L::Vector] {
    let len = size_of_val(blocks) / size_of::<L::Vector>();
    // SAFETY: as in `vectors`, and any bytes are a valid block.
    unsafe { core::slice::from_raw_parts_mut(blocks.as_mut_ptr().cast(), len) }
}

/// Adds `matrix × sources` to `outputs`, or without `adds` sets them to it. Four outputs go at a time, so that
/// each load serves four products.
///
/// `WIDTH` vectors of each of those outputs must fit the registers together. `WIDE` is for one or two outputs.
///
/// # Safety
/// The processor must have the instructions of `L`.
#[inline(always)]
pub(super) unsafe fn mul_add<L: Lanes, const WIDTH: usize, const WIDE: usize>(
    outputs: &mut [Symbol],
    mut matrix: &[u8],
    sources: &[&Symbol],
    adds: bool,
) {
    for group in outputs.chunks_mut(4) {
        // SAFETY: the caller vouches for the instructions.
        unsafe {
            match group.len() {
                1 => rows::<L, 1, WIDE>(group, matrix, sources, adds),
                2 => rows::<L, 2, WIDE>(group, matrix, sources, adds),
                3 => rows::<L, 3, WIDTH>(group, matrix, sources, adds),
                _ => rows::<L, 4, WIDTH>(group, matrix, sources, adds),
            }
        }
        matrix = &matrix[group.len() * sources.len()..];
    }
}

/// The same for symbols of one block, such as a decoder's coefficients, where setting up tiles would be most of the work.
///
/// # Safety
/// The processor must have the instructions of `L`.
#[inline(always)]
pub(super) unsafe fn mul_add_short<L: Lanes>(outputs: &mut [Symbol], matrix: &[u8], sources: &[&Symbol]) {
    let mut factors = matrix.iter();
    for output in outputs {
        let mut sum = output.blocks()[0];
        for (source, &factor) in sources.iter().zip(&mut factors) {
            let Some(source) = source.blocks().first() else { continue };
            for (sum, &vector) in vectors_mut::<L>(slice::from_mut(&mut sum))
                .iter_mut()
                .zip(vectors::<L>(slice::from_ref(source)))
            {
                // SAFETY: the caller vouches for the instructions.
                *sum = unsafe { L::mul_add(*sum, L::operand(vector), L::factor(factor)) };
            }
        }
        output.blocks_mut()[0] = sum;
    }
}

#[inline(always)]
unsafe fn rows<L: Lanes, const ROWS: usize, const WIDTH: usize>(
    outputs: &mut [Symbol],
    matrix: &[u8],
    sources: &[&Symbol],
    adds: bool,
) {
    let matrix: [&[u8]; ROWS] = array::from_fn(|row| &matrix[row * sources.len()..][..sources.len()]);
    let len = vectors::<L>(outputs[0].blocks()).len();
    let mut at = 0;
    while at < len {
        // SAFETY: the caller vouches for the instructions.
        at += unsafe {
            match len - at {
                left if left >= WIDTH => tile::<L, ROWS, WIDTH>(outputs, at, matrix, sources, adds),
                9.. if WIDTH > 9 => tile::<L, ROWS, 9>(outputs, at, matrix, sources, adds),
                4.. if WIDTH > 4 => tile::<L, ROWS, 4>(outputs, at, matrix, sources, adds),
                3.. if WIDTH > 3 => tile::<L, ROWS, 3>(outputs, at, matrix, sources, adds),
                _ => tile::<L, ROWS, 1>(outputs, at, matrix, sources, adds),
            }
        };
    }
}

/// Keeps `ROWS × WIDTH` sums in registers while all sources stream past, and returns `WIDTH`.
#[inline(always)]
#[allow(clippy::needless_range_loop, clippy::manual_memcpy)] // Constant indices keep `sums` off the stack.
unsafe fn tile<L: Lanes, const ROWS: usize, const WIDTH: usize>(
    outputs: &mut [Symbol],
    at: usize,
    matrix: [&[u8]; ROWS],
    sources: &[&Symbol],
    adds: bool,
) -> usize {
    // SAFETY: by the contract of `Lanes`, any bytes are a valid vector.
    let mut sums: [[L::Vector; WIDTH]; ROWS] = unsafe { core::mem::zeroed() };
    if adds {
        for row in 0..ROWS {
            let output = &vectors::<L>(outputs[row].blocks())[at..][..WIDTH];
            for lane in 0..WIDTH {
                sums[row][lane] = output[lane];
            }
        }
    }
    for (column, source) in sources.iter().enumerate() {
        let source = vectors::<L>(source.blocks());
        // SAFETY: the caller vouches for the instructions.
        unsafe {
            // The two arms differ in what the compiler knows: the first has no length checks.
            match source.get(at..at + WIDTH) {
                Some(whole) => add_source::<L, ROWS, WIDTH>(&mut sums, whole, matrix, column),
                None => add_source::<L, ROWS, WIDTH>(
                    &mut sums,
                    source.get(at..).unwrap_or_default(),
                    matrix,
                    column,
                ),
            }
        }
    }
    for row in 0..ROWS {
        let output = &mut vectors_mut::<L>(outputs[row].blocks_mut())[at..][..WIDTH];
        for lane in 0..WIDTH {
            output[lane] = sums[row][lane];
        }
    }
    WIDTH
}

#[inline(always)]
#[allow(clippy::needless_range_loop)] // Constant bounds make the compiler unroll, and keep `sums` in registers.
unsafe fn add_source<L: Lanes, const ROWS: usize, const WIDTH: usize>(
    sums: &mut [[L::Vector; WIDTH]; ROWS],
    source: &[L::Vector],
    matrix: [&[u8]; ROWS],
    column: usize,
) {
    for row in 0..ROWS {
        // SAFETY: the caller vouches for the instructions.
        let factor = unsafe { L::factor(matrix[row][column]) };
        for lane in 0..WIDTH {
            if let Some(&vector) = source.get(lane) {
                // SAFETY: as above.
                sums[row][lane] = unsafe { L::mul_add(sums[row][lane], L::operand(vector), factor) };
            }
        }
    }
}
