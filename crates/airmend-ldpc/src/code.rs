//! The parity-check matrix (RFC 5170, section 6.2), and the encoder (section 6.3).

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;

use crate::random::{MODULUS, MinimalStandard};

/// N1: the equations that each source symbol is in. It is the RFC's default, and the best for an iterative decoder.
const COLUMN_WEIGHT: usize = 3;

/// The RFC gives a symbol's ID 20 bits.
const MAX_SYMBOLS: usize = 1 << 20;

/// A block that the code cannot have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "LDPC needs 2 source symbols, 3 repair symbols, at most 1,048,576 in all, and a seed from 1 to 2,147,483,646"
)]
#[non_exhaustive]
pub struct ShapeError;

/// One code. Source symbols have the IDs below `k`, and repair symbols follow. Copies share the matrix.
#[derive(Clone, Debug)]
pub struct Code(Arc<Matrix>);

/// Each row is an equation: the exclusive or of its symbols is zero.
#[derive(Debug)]
struct Matrix {
    k: usize,
    rows: Vec<Vec<usize>>,
    columns: Vec<Vec<usize>>,
}

impl Matrix {
    fn set(&mut self, row: usize, column: usize) {
        self.rows[row].push(column);
        self.columns[column].push(row);
    }

    fn has(&self, row: usize, column: usize) -> bool {
        self.columns[column].contains(&row)
    }

    /// Deals each source symbol its rows from a deck in which all rows come equally often.
    fn fill_columns(&mut self, generator: &mut MinimalStandard) {
        let h = self.rows.len();
        let mut deck: Vec<_> = (0..COLUMN_WEIGHT * self.k).map(|card| card % h).collect();
        let mut dealt = 0;
        for column in (0..self.k).flat_map(|column| [column; COLUMN_WEIGHT]) {
            let left = &mut deck[dealt..];
            let row = if left.iter().all(|&row| self.has(row, column)) {
                draw(generator, h, |row| !self.has(row, column))
            } else {
                let card = draw(generator, left.len(), |card| !self.has(left[card], column));
                left.swap(0, card);
                dealt += 1;
                left[0]
            };
            self.set(row, column);
        }
    }

    /// At a low code rate some rows are left with fewer than two source symbols.
    fn fill_rows(&mut self, generator: &mut MinimalStandard) {
        for row in 0..self.rows.len() {
            while self.rows[row].len() < 2 {
                self.set(row, draw(generator, self.k, |column| !self.has(row, column)));
            }
        }
    }

    /// Each row has its own repair symbol, and the one before that.
    fn add_staircase(&mut self) {
        for row in 0..self.rows.len() {
            for step in row.saturating_sub(1)..=row {
                self.set(row, self.k + step);
            }
        }
    }
}

/// Draws numbers below `bound` until one fits.
fn draw(generator: &mut MinimalStandard, bound: usize, fits: impl Fn(usize) -> bool) -> usize {
    loop {
        let number = generator.below(bound);
        if fits(number) {
            return number;
        }
    }
}

impl Code {
    /// The code for `k` source symbols and `h` repair symbols. Both ends must have the same seed.
    pub fn new(k: usize, h: usize, seed: u32) -> Result<Self, ShapeError> {
        if k < 2 || h < COLUMN_WEIGHT || k.saturating_add(h) > MAX_SYMBOLS || !(1..MODULUS).contains(&seed) {
            return Err(ShapeError);
        }
        let mut generator = MinimalStandard(seed);
        let mut matrix = Matrix { k, rows: vec![Vec::new(); h], columns: vec![Vec::new(); k + h] };
        matrix.fill_columns(&mut generator);
        matrix.fill_rows(&mut generator);
        matrix.add_staircase();
        Ok(Self(Arc::new(matrix)))
    }

    /// Its source symbols.
    pub(crate) fn k(&self) -> usize {
        self.0.k
    }

    /// All of its symbols.
    pub(crate) fn n(&self) -> usize {
        self.0.columns.len()
    }

    /// The repair symbols. A source symbol counts as zero beyond its end.
    ///
    /// # Panics
    /// Unless there are `k` source symbols.
    pub fn encode(&self, sources: &[impl AsRef<[u8]>]) -> Vec<Vec<u8>> {
        assert_eq!(sources.len(), self.k(), "the block does not fit the code");
        let mut sum = Vec::new();
        let repair = |row: &Vec<usize>| {
            for source in row.iter().filter_map(|&id| sources.get(id)) {
                add(&mut sum, source.as_ref());
            }
            sum.clone()
        };
        self.0.rows.iter().map(repair).collect()
    }

    pub(crate) fn rows(&self) -> &[Vec<usize>] {
        &self.0.rows
    }

    pub(crate) fn rows_with(&self, id: usize) -> &[usize] {
        &self.0.columns[id]
    }
}

/// Adds a symbol to a sum, which grows to hold it.
pub(crate) fn add(sum: &mut Vec<u8>, symbol: &[u8]) {
    sum.resize(sum.len().max(symbol.len()), 0);
    for (sum, byte) in sum.iter_mut().zip(symbol) {
        *sum ^= byte;
    }
}
