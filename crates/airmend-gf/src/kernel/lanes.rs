//! The multiply-and-add loop, written once over a small vector trait.

use core::array;

use crate::Symbol;
use crate::symbol::Block;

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

/// Adds `matrix × sources` to `outputs`, four outputs at a time so that each load serves four products.
///
/// `WIDTH` vectors of each of those outputs must fit the registers together.
///
/// # Safety
/// The processor must have the instructions of `L`.
#[inline(always)]
pub(super) unsafe fn mul_add<L: Lanes, const WIDTH: usize>(
    outputs: &mut [Symbol],
    matrix: &[u8],
    sources: &[&Symbol],
) {
    for (group, matrix) in outputs.chunks_mut(4).zip(matrix.chunks(4 * sources.len())) {
        // SAFETY: the caller vouches for the instructions.
        unsafe {
            match group.len() {
                1 => rows::<L, 1, WIDTH>(group, matrix, sources),
                2 => rows::<L, 2, WIDTH>(group, matrix, sources),
                3 => rows::<L, 3, WIDTH>(group, matrix, sources),
                _ => rows::<L, 4, WIDTH>(group, matrix, sources),
            }
        }
    }
}

#[inline(always)]
unsafe fn rows<L: Lanes, const ROWS: usize, const WIDTH: usize>(
    outputs: &mut [Symbol],
    matrix: &[u8],
    sources: &[&Symbol],
) {
    let matrix: [&[u8]; ROWS] = array::from_fn(|row| &matrix[row * sources.len()..][..sources.len()]);
    let len = vectors::<L>(outputs[0].blocks()).len();
    let mut at = 0;
    while at < len {
        // SAFETY: the caller vouches for the instructions.
        at += unsafe {
            match len - at {
                left if left >= WIDTH => tile::<L, ROWS, WIDTH>(outputs, at, matrix, sources),
                3.. => tile::<L, ROWS, 3>(outputs, at, matrix, sources),
                _ => tile::<L, ROWS, 1>(outputs, at, matrix, sources),
            }
        };
    }
}

/// Keeps `ROWS × WIDTH` sums in registers while all sources stream past, and returns `WIDTH`.
#[inline(always)]
unsafe fn tile<L: Lanes, const ROWS: usize, const WIDTH: usize>(
    outputs: &mut [Symbol],
    at: usize,
    matrix: [&[u8]; ROWS],
    sources: &[&Symbol],
) -> usize {
    let mut sums: [[L::Vector; WIDTH]; ROWS] = array::from_fn(|row| {
        let tile = &vectors::<L>(outputs[row].blocks())[at..at + WIDTH];
        array::from_fn(|lane| tile[lane])
    });
    for (column, source) in sources.iter().enumerate() {
        let source = vectors::<L>(source.blocks()).get(at..).unwrap_or_default();
        // SAFETY: the caller vouches for the instructions.
        unsafe {
            // The two arms differ in what the compiler knows: the first has no length checks.
            match source.first_chunk::<WIDTH>() {
                Some(whole) => add_source::<L, ROWS, WIDTH>(&mut sums, whole, matrix, column),
                None => add_source::<L, ROWS, WIDTH>(&mut sums, source, matrix, column),
            }
        }
    }
    for (output, sums) in outputs.iter_mut().zip(&sums) {
        vectors_mut::<L>(output.blocks_mut())[at..at + WIDTH].copy_from_slice(sums);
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
