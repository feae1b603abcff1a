//! Gauss-Jordan elimination, one equation at a time.
//!
//! Only missing sources have a column, so the work follows the loss and not the size of the windows.
//! The rows stay in reduced echelon form, which shows each source as soon as the equations determine it.

use alloc::vec::Vec;
use core::mem;

use arrayvec::ArrayVec;

use crate::{Kernel, MAX_WINDOW, Symbol, field};

/// The most missing sources that a decoder tracks at once.
pub const MAX_UNKNOWNS: usize = 512;

/// One source's part in a repair symbol.
#[derive(Clone, Copy, Debug)]
pub struct Term<'a> {
    /// Names the source. Any numbering will do, if each source appears once in a repair symbol.
    pub number: u64,
    /// What the source was multiplied by.
    pub coefficient: u8,
    /// The source, if the caller has it.
    pub known: Option<&'a Symbol>,
}

/// What a repair symbol was good for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// One symbol fewer is lacking.
    Useful,
    /// It said nothing new.
    Redundant,
    /// It was dropped, as it would take the decoder past [`MAX_UNKNOWNS`].
    Full,
}

/// `Σ coefficients[column] × unknown[column] = value`. The pivot's coefficient is 1 here and 0 in all other rows.
#[derive(Debug, Default)]
struct Row {
    pivot: usize,
    coefficients: Symbol,
    value: Symbol,
}

impl Row {
    fn is_solved(&self) -> bool {
        self.coefficients.as_bytes().iter().filter(|&&coefficient| coefficient != 0).count() == 1
    }

    /// Cancels `column` with a multiple of `other`.
    fn eliminate(&mut self, kernel: Kernel, column: usize, other: &Self) {
        let factor = field::mul(self.coefficients.at(column), field::inverse(other.coefficients.at(column)));
        if factor != 0 {
            kernel.dot_add(&mut self.coefficients, &[factor], &[&other.coefficients]);
            kernel.dot_add(&mut self.value, &[factor], &[&other.value]);
        }
    }
}

/// Rebuilds sources from repair symbols over any windows, overlapping or not, in any order.
///
/// It reuses its buffers, so it allocates only when more is missing than ever before.
#[derive(Debug)]
pub struct Decoder {
    kernel: Kernel,
    /// The number of the source that each column stands for.
    columns: Vec<Option<u64>>,
    rows: Vec<Row>,
    spare: Vec<Row>,
    /// The equation being added.
    draft: Row,
}

impl Decoder {
    /// A decoder with no equations.
    pub fn new(kernel: Kernel) -> Self {
        Self { kernel, columns: Vec::new(), rows: Vec::new(), spare: Vec::new(), draft: Row::default() }
    }

    /// Adds the equation `Σ terms = repair`.
    ///
    /// A source that is given as known, and was once given as missing, must have gone through
    /// [`add_source`](Self::add_source) or come from [`pop_solved`](Self::pop_solved).
    ///
    /// # Panics
    /// If there are more than [`MAX_WINDOW`] terms.
    pub fn add_repair<'a>(&mut self, terms: impl IntoIterator<Item = Term<'a>>, repair: &[u8]) -> Outcome {
        let mut factors = ArrayVec::<u8, MAX_WINDOW>::new();
        let mut values = ArrayVec::<&Symbol, MAX_WINDOW>::new();
        self.draft.coefficients.clear();
        for term in terms {
            if let Some(known) = term.known {
                factors.push(term.coefficient);
                values.push(known);
            } else if let Some(column) = self.column(term.number).or_else(|| self.open_column(term.number)) {
                self.draft.coefficients.resize(self.columns.len());
                self.draft.coefficients.as_bytes_mut()[column] = term.coefficient;
            } else {
                return Outcome::Full;
            }
        }

        // Reduce the coefficients first: a redundant symbol then costs no work on its bytes.
        let known = factors.len();
        let mut reducers = ArrayVec::<&Symbol, MAX_WINDOW>::new();
        for row in &self.rows {
            let factor = self.draft.coefficients.at(row.pivot);
            if factor != 0 {
                factors.push(factor);
                values.push(&row.value);
                reducers.push(&row.coefficients);
            }
        }
        self.kernel.dot_add(&mut self.draft.coefficients, &factors[known..], &reducers);
        if self.draft.coefficients.as_bytes().iter().all(|&coefficient| coefficient == 0) {
            return Outcome::Redundant;
        }
        self.draft.value.assign(&[], repair);
        self.kernel.dot_add(&mut self.draft.value, &factors, &values);
        drop((values, reducers));
        self.adopt_draft();
        Outcome::Useful
    }

    /// Takes in a source that arrived after equations that lacked it.
    pub fn add_source(&mut self, number: u64, source: &Symbol) {
        let Some(column) = self.column(number) else { return };
        for row in &mut self.rows {
            let factor = row.coefficients.at(column);
            if factor != 0 {
                row.coefficients.as_bytes_mut()[column] = 0;
                self.kernel.dot_add(&mut row.value, &[factor], &[source]);
            }
        }
        if let Some(index) = self.rows.iter().position(|row| row.pivot == column) {
            // The row lost its pivot, but may still say something about other sources.
            let orphan = self.rows.swap_remove(index);
            self.spare.push(mem::replace(&mut self.draft, orphan));
            self.adopt_draft();
        }
        self.close_column(column);
    }

    /// Moves a rebuilt source into `source` and returns its number. It may have grown by trailing zeros.
    pub fn pop_solved(&mut self, source: &mut Symbol) -> Option<u64> {
        let mut row = self.rows.swap_remove(self.rows.iter().position(Row::is_solved)?);
        let number = self.columns[row.pivot];
        self.close_column(row.pivot);
        mem::swap(source, &mut row.value);
        self.spare.push(row);
        number
    }

    /// Whether an equation is set aside for this source. It follows once all uncovered sources are known.
    pub fn covers(&self, number: u64) -> bool {
        self.rows.iter().any(|row| self.columns[row.pivot] == Some(number))
    }

    /// Gives up on all sources before `number`, and keeps what the equations say about the others.
    pub fn forget_before(&mut self, number: u64) {
        while let Some(column) = self.columns.iter().position(|open| open.is_some_and(|old| old < number)) {
            if let Some(index) = self.rows.iter().position(|row| row.coefficients.at(column) != 0) {
                let spent = self.rows.swap_remove(index);
                self.rows.iter_mut().for_each(|row| row.eliminate(self.kernel, column, &spent));
                self.spare.push(spent);
            }
            self.close_column(column);
        }
    }

    /// Drops all equations.
    pub fn clear(&mut self) {
        self.columns.clear();
        self.spare.append(&mut self.rows);
    }

    /// Makes a row of the draft, which is zero in every pivot column. An all-zero draft is dropped.
    fn adopt_draft(&mut self) {
        let coefficients = self.draft.coefficients.as_bytes().iter().enumerate();
        let oldest = coefficients.filter(|(_, factor)| **factor != 0).min_by_key(|(at, _)| self.columns[*at]);
        let Some((pivot, &leading)) = oldest else { return };

        let mut row = self.spare.pop().unwrap_or_default();
        row.pivot = pivot;
        row.coefficients.clear();
        row.value.clear();
        let scale = [field::inverse(leading)];
        self.kernel.dot_add(&mut row.coefficients, &scale, &[&self.draft.coefficients]);
        self.kernel.dot_add(&mut row.value, &scale, &[&self.draft.value]);
        self.rows.iter_mut().for_each(|other| other.eliminate(self.kernel, pivot, &row));
        self.rows.push(row);
    }

    fn column(&self, number: u64) -> Option<usize> {
        self.columns.iter().position(|&open| open == Some(number))
    }

    fn open_column(&mut self, number: u64) -> Option<usize> {
        let column = self.columns.iter().position(Option::is_none).unwrap_or(self.columns.len());
        if column == MAX_UNKNOWNS {
            return None;
        }
        self.columns.resize(self.columns.len().max(column + 1), None);
        self.columns[column] = Some(number);
        Some(column)
    }

    fn close_column(&mut self, column: usize) {
        self.columns[column] = None;
        while self.columns.last() == Some(&None) {
            self.columns.pop();
        }
    }
}
