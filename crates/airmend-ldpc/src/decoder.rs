//! The iterative decoder (RFC 5170, section 6.4): an equation that lacks one symbol gives it, which may free others.

use alloc::vec;
use alloc::vec::Vec;

use crate::code::{Code, add};

/// Decodes one block, from symbols in any order.
#[derive(Debug)]
pub struct Decoder {
    code: Code,
    symbols: Vec<Option<Vec<u8>>>,
    /// For each equation, how many of its symbols are not known.
    lacking: Vec<usize>,
    /// The equations that have come down to one.
    solvable: Vec<usize>,
    missing_sources: usize,
}

impl Decoder {
    /// A decoder that has no symbol yet.
    pub fn new(code: &Code) -> Self {
        Self {
            symbols: vec![None; code.n()],
            lacking: code.rows().iter().map(Vec::len).collect(),
            solvable: Vec::new(),
            missing_sources: code.k(),
            code: code.clone(),
        }
    }

    /// Takes a symbol, and hands each source symbol that follows from it to `recover`, with its ID. Those may have zeros
    /// at their end. Returns false, and does nothing, if the symbol was known or the code has no such ID.
    pub fn add(&mut self, id: usize, symbol: &[u8], mut recover: impl FnMut(usize, &[u8])) -> bool {
        if self.symbols.get(id).is_none_or(Option::is_some) {
            return false;
        }
        self.learn(id, symbol.into());
        while !self.is_complete()
            && let Some(row) = self.solvable.pop()
        {
            let members = &self.code.rows()[row];
            let Some(&id) = members.iter().find(|&&id| self.symbols[id].is_none()) else { continue };
            let mut sum = Vec::new();
            for known in members.iter().filter_map(|&id| self.symbols[id].as_ref()) {
                add(&mut sum, known);
            }
            if id < self.code.k() {
                recover(id, &sum);
            }
            self.learn(id, sum);
        }
        true
    }

    /// Whether it has every source symbol.
    pub fn is_complete(&self) -> bool {
        self.missing_sources == 0
    }

    fn learn(&mut self, id: usize, symbol: Vec<u8>) {
        self.symbols[id] = Some(symbol);
        if id < self.code.k() {
            self.missing_sources -= 1;
        }
        for &row in self.code.rows_with(id) {
            self.lacking[row] -= 1;
            if self.lacking[row] == 1 {
                self.solvable.push(row);
            }
        }
    }
}
