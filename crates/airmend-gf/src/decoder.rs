//! Gauss-Jordan elimination, one equation at a time.
//!
//! Only missing source symbols have a column, so the work follows the loss and not the size of the windows.
//! The rows stay in reduced echelon form, which shows each symbol as soon as the equations determine it.
//!
//! Work on whole packets is deferred while nothing can be recovered. The elimination then runs on short vectors
//! of weights that say how to combine the packets, and one matrix product applies them all at the end.

use alloc::vec::Vec;
use core::{mem, slice};

use arrayvec::ArrayVec;

use crate::cauchy::MAX_WINDOW;
use crate::field;
use crate::kernel::Kernel;
use crate::symbol::Symbol;

/// The most missing source symbols that a decoder tracks at once.
pub const MAX_UNKNOWNS: usize = 512;

/// One source symbol's part in a repair symbol.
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

/// The most packets whose combining is deferred. Their weights fill one block of a symbol.
const MAX_DEFERRED: usize = 64;

/// A list of symbols that keeps the memory of those that it loses.
#[derive(Debug, Default)]
struct SymbolPool {
    symbols: Vec<Symbol>,
    len: usize,
}

impl SymbolPool {
    /// The symbols, and the place for the next one, which holds old bytes.
    #[inline]
    fn split(&mut self) -> (&mut [Symbol], &mut Symbol) {
        if self.symbols.len() == self.len {
            self.symbols.push(Symbol::new());
        }
        let (live, spare) = self.symbols.split_at_mut(self.len);
        (live, &mut spare[0])
    }

    fn live(&mut self) -> &mut [Symbol] {
        &mut self.symbols[..self.len]
    }

    /// Moves a symbol to the place for the next one. The last takes its place.
    fn retire(&mut self, index: usize) {
        self.len -= 1;
        self.symbols.swap(index, self.len);
    }
}

/// The one column of a row that is zero in all other rows.
#[derive(Clone, Copy, Debug)]
struct Pivot {
    column: usize,
    /// The inverse of its coefficient.
    scale: u8,
}

/// Recovers source symbols from repair symbols over any windows, overlapping or not, in any order.
///
/// It reuses its buffers, so it allocates only when more is missing than ever before.
#[derive(Debug)]
pub struct Decoder {
    kernel: Kernel,
    /// The number of the source that each column stands for.
    columns: Vec<Option<u64>>,
    /// Row `i` says that `Σ coefficients[i][column] × unknown[column] = values[i]`. The row after the last is a draft.
    pivots: Vec<Pivot>,
    coefficients: SymbolPool,
    values: SymbolPool,
    /// While there are any, each value holds only the weights of these packets.
    deferred: SymbolPool,
    /// Scratch space for the factors of one step.
    matrix: Vec<u8>,
}

impl Decoder {
    /// A decoder with no equations.
    pub fn new(kernel: Kernel) -> Self {
        Self {
            kernel,
            columns: Vec::new(),
            pivots: Vec::new(),
            coefficients: SymbolPool::default(),
            values: SymbolPool::default(),
            deferred: SymbolPool::default(),
            matrix: Vec::new(),
        }
    }

    /// Adds the equation `Σ terms = repair`.
    ///
    /// A source that is given as known, and was once given as missing, must have gone through
    /// [`add_source`](Self::add_source) or come from [`pop_solved`](Self::pop_solved).
    ///
    /// # Panics
    /// If there are more than [`MAX_WINDOW`] terms.
    pub fn add_repair<'a>(&mut self, terms: impl IntoIterator<Item = Term<'a>>, repair: &[u8]) -> Outcome {
        if self.pivots.is_empty() || self.deferred.len == MAX_DEFERRED {
            self.apply_deferred();
        }
        let mut factors = ArrayVec::<u8, MAX_WINDOW>::new();
        let mut known = ArrayVec::<&Symbol, MAX_WINDOW>::new();
        let mut missing = ArrayVec::<(u16, u8), MAX_WINDOW>::new();
        let mut guess = 0;
        for term in terms {
            if let Some(source) = term.known {
                factors.push(term.coefficient);
                known.push(source);
                continue;
            }
            // Columns mostly lie in the order of the terms.
            let guessed = (self.columns.get(guess) == Some(&Some(term.number))).then_some(guess);
            let found =
                guessed.or_else(|| self.column(term.number)).or_else(|| self.open_column(term.number));
            let Some(column) = found else { return Outcome::Full };
            missing.push((column as u16, term.coefficient));
            guess = column + 1;
        }
        let (rows, draft) = self.coefficients.split();
        draft.zero(self.columns.len());
        for &(column, factor) in &missing {
            draft.as_bytes_mut()[usize::from(column)] = factor;
        }

        // Reduce the coefficients first: a redundant symbol then costs no work on its bytes.
        self.matrix.clear();
        let entries = draft.as_bytes();
        self.matrix.extend(self.pivots.iter().map(|pivot| field::mul(entries[pivot.column], pivot.scale)));
        add_rows(self.kernel, draft, &self.matrix, rows);
        let Some(pivot) = oldest_column(&self.columns, draft) else { return Outcome::Redundant };

        let defers = self.pivots.is_empty() || self.deferred.len > 0;
        let (rows, draft) = self.values.split();
        let packet = if defers {
            draft.zero(self.deferred.len + 1);
            draft.as_bytes_mut()[self.deferred.len] = 1;
            self.deferred.split();
            self.deferred.len += 1;
            &mut self.deferred.symbols[self.deferred.len - 1]
        } else {
            &mut *draft
        };
        packet.assign(&[], repair);
        self.kernel.dot_add(packet, &factors, &known);
        add_rows(self.kernel, draft, &self.matrix, rows);
        self.adopt_draft(pivot);
        Outcome::Useful
    }

    /// Takes in a source that arrived after equations that lacked it.
    pub fn add_source(&mut self, number: u64, source: &Symbol) {
        let Some(column) = self.column(number) else { return };
        self.apply_deferred();
        for (coefficients, value) in self.coefficients.live().iter_mut().zip(self.values.live()) {
            let factor = coefficients.at(column);
            if factor != 0 {
                coefficients.as_bytes_mut()[column] = 0;
                self.kernel.dot_add(value, &[factor], &[source]);
            }
        }
        if let Some(row) = self.pivots.iter().position(|pivot| pivot.column == column) {
            // The row lost its pivot, but may still say something about other sources.
            self.retire(row);
            let (_, draft) = self.coefficients.split();
            if let Some(pivot) = oldest_column(&self.columns, draft) {
                self.adopt_draft(pivot);
            }
        }
        self.close_column(column);
    }

    /// Moves a recovered symbol into `source` and returns its number. It may have grown by trailing zeros.
    pub fn pop_solved(&mut self, source: &mut Symbol) -> Option<u64> {
        let row = self.coefficients.live().iter().rposition(is_solved)?;
        self.apply_deferred();
        let Pivot { column, scale } = self.pivots[row];
        if scale == 1 {
            mem::swap(source, &mut self.values.symbols[row]);
        } else {
            self.kernel.multiply(slice::from_mut(source), &[scale], &[&self.values.symbols[row]]);
        }
        let number = self.columns[column];
        self.retire(row);
        self.close_column(column);
        number
    }

    /// Whether an equation is set aside for this source. It follows once all uncovered sources are known.
    pub fn covers(&self, number: u64) -> bool {
        self.pivots.iter().any(|pivot| self.columns[pivot.column] == Some(number))
    }

    /// Gives up on all sources before `number`, and keeps what the equations say about the others.
    pub fn forget_before(&mut self, number: u64) {
        while let Some(column) = self.columns.iter().position(|open| open.is_some_and(|old| old < number)) {
            if let Some(row) = self.coefficients.live().iter().position(|row| row.at(column) != 0) {
                self.retire(row);
                self.eliminate(column);
            }
            self.close_column(column);
        }
    }

    /// Drops all equations.
    pub fn clear(&mut self) {
        self.columns.clear();
        self.pivots.clear();
        self.coefficients.len = 0;
        self.values.len = 0;
        self.deferred.len = 0;
    }

    /// Applies the weights to the deferred packets, so that each value is real bytes.
    ///
    /// Rows that are solved are scaled on the way.
    fn apply_deferred(&mut self) {
        if self.deferred.len == 0 {
            return;
        }
        let count = mem::take(&mut self.deferred.len);
        self.matrix.clear();
        let rows = self.coefficients.live().iter_mut().zip(self.values.live());
        for (pivot, (coefficients, weights)) in self.pivots.iter_mut().zip(rows) {
            let scale = if is_solved(coefficients) { mem::replace(&mut pivot.scale, 1) } else { 1 };
            coefficients.as_bytes_mut()[pivot.column] = field::inverse(pivot.scale);
            weights.resize(count);
            self.matrix.extend(weights.as_bytes().iter().map(|&weight| field::mul(weight, scale)));
        }
        let packets: ArrayVec<_, MAX_DEFERRED> = self.deferred.symbols[..count].iter().collect();
        self.kernel.multiply(self.values.live(), &self.matrix, &packets);
    }

    /// Takes a row out of the system, and makes it the draft.
    fn retire(&mut self, row: usize) {
        self.pivots.swap_remove(row);
        self.coefficients.retire(row);
        self.values.retire(row);
    }

    /// Cancels a column in every row, with multiples of the draft. Returns the inverse of the draft's coefficient.
    fn eliminate(&mut self, column: usize) -> u8 {
        let (rows, draft) = self.coefficients.split();
        let scale = field::inverse(draft.at(column));
        self.matrix.clear();
        self.matrix.extend(rows.iter().map(|row| field::mul(row.at(column), scale)));
        if self.matrix.iter().any(|&factor| factor != 0) {
            self.kernel.mul_add(rows, &self.matrix, &[draft]);
            let (rows, draft) = self.values.split();
            self.kernel.mul_add(rows, &self.matrix, &[draft]);
        }
        scale
    }

    /// Adds the draft to the system as a row. It must be zero in every pivot column.
    fn adopt_draft(&mut self, column: usize) {
        let scale = self.eliminate(column);
        self.pivots.push(Pivot { column, scale });
        self.coefficients.len += 1;
        self.values.len += 1;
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

/// Whether a row has just one coefficient. A word of zeros is passed in one step.
#[inline]
fn is_solved(row: &Symbol) -> bool {
    let mut used = bytemuck::cast_slice::<_, u64>(row.blocks()).iter().filter(|&&word| word != 0);
    let Some(word) = used.next() else { return false };
    let from_lowest_used_byte = word >> (word.trailing_zeros() & !7);
    from_lowest_used_byte <= 0xff && used.next().is_none()
}

/// The column of the oldest source symbol that has a coefficient in a row.
fn oldest_column(columns: &[Option<u64>], row: &Symbol) -> Option<usize> {
    let used = row.as_bytes().iter().zip(columns).enumerate().filter(|(_, (factor, _))| **factor != 0);
    used.min_by_key(|(_, (_, number))| **number).map(|(column, _)| column)
}

/// Adds multiples of rows to a draft. No more of the factors are non-zero than a repair symbol has terms.
fn add_rows(kernel: Kernel, draft: &mut Symbol, factors: &[u8], rows: &[Symbol]) {
    let mut used_factors = ArrayVec::<u8, MAX_WINDOW>::new();
    let mut used_rows = ArrayVec::<_, MAX_WINDOW>::new();
    for (&factor, row) in factors.iter().zip(rows).filter(|(factor, _)| **factor != 0) {
        used_factors.push(factor);
        used_rows.push(row);
    }
    kernel.dot_add(draft, &used_factors, &used_rows);
}
