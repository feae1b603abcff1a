//! The coefficients of the code, and the encoder.

use arrayvec::ArrayVec;

use crate::field;
use crate::kernel::Kernel;
use crate::symbol::Symbol;

/// The most source symbols that one repair symbol combines.
pub const MAX_WINDOW: usize = 128;

/// The number of distinct repair symbols over one window.
pub const ROWS: usize = 256 - MAX_WINDOW;

/// An entry of the 128 × 128 Cauchy matrix. Both indices wrap.
///
/// Every square part of that matrix can be inverted, so any `h` distinct rows recover any `h` source symbols
/// that they all cover.
#[inline]
pub const fn coefficient(row: u8, column: u8) -> u8 {
    field::inverse((row | 0x80) ^ (column & 0x7f))
}

/// The whole matrix. With GFNI, working entries out one by one would take a fifth of an encoder's time.
static MATRIX: [[u8; MAX_WINDOW]; ROWS] = {
    let mut matrix = [[0; MAX_WINDOW]; ROWS];
    let mut index = 0;
    while index < ROWS * MAX_WINDOW {
        let (row, column) = (index / MAX_WINDOW, index % MAX_WINDOW);
        matrix[row][column] = coefficient(row as u8, column as u8);
        index += 1;
    }
    matrix
};

/// Fills `repairs` with consecutive rows, from `first_row` on, over source symbols given with their columns.
///
/// Each repair symbol is as long as the longest source symbol.
///
/// # Panics
/// If there are more than [`MAX_WINDOW`] source symbols.
pub fn encode<'a>(
    kernel: Kernel,
    first_row: u8,
    sources: impl IntoIterator<Item = (u8, &'a Symbol)>,
    repairs: &mut [Symbol],
) {
    // As many as a kernel computes in one pass over the source symbols.
    const ROWS_AT_ONCE: usize = 4;
    let mut columns = ArrayVec::<u8, MAX_WINDOW>::new();
    let mut symbols = ArrayVec::<&Symbol, MAX_WINDOW>::new();
    for (column, symbol) in sources {
        columns.push(column);
        symbols.push(symbol);
    }
    let first = usize::from(columns.first().map_or(0, |&column| column & 0x7f));
    let is_one_run = columns.iter().zip(first..).all(|(&column, next)| usize::from(column & 0x7f) == next);
    let mut row = first_row;
    let mut matrix = [0; ROWS_AT_ONCE * MAX_WINDOW];
    for group in repairs.chunks_mut(ROWS_AT_ONCE) {
        let matrix = &mut matrix[..group.len() * columns.len()];
        for entries in matrix.chunks_mut(columns.len().max(1)) {
            let whole_row = &MATRIX[usize::from(row) % ROWS];
            if is_one_run {
                entries.copy_from_slice(&whole_row[first..][..entries.len()]);
            } else {
                for (entry, &column) in entries.iter_mut().zip(&columns) {
                    *entry = whole_row[usize::from(column) % MAX_WINDOW];
                }
            }
            row = row.wrapping_add(1);
        }
        kernel.multiply(group, matrix, &symbols);
    }
}
