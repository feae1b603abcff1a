//! Where datagrams are kept, in reused buffers and under one ceiling for each flow.

use alloc::vec::Vec;

use airmend_gf::Symbol;

use crate::ring::Ring;
use crate::source::{self, Fingerprint};

/// Enough for 200 ms at 1 Gbit/s. Past it, streams let go of their oldest datagrams early.
const MAX_BYTES: usize = 32 << 20;

/// Lends out buffers and counts their memory.
#[derive(Debug, Default)]
pub(crate) struct Store {
    spare: Vec<Symbol>,
    spare_bytes: usize,
    lent_bytes: usize,
}

impl Store {
    /// Lends a buffer that `fill` has written, or has swapped for another.
    pub fn lend(&mut self, fill: impl FnOnce(&mut Symbol)) -> Symbol {
        let mut symbol = self.spare.pop().unwrap_or_default();
        self.spare_bytes -= symbol.capacity();
        fill(&mut symbol);
        self.lent_bytes += symbol.capacity();
        while self.lent_bytes + self.spare_bytes > MAX_BYTES
            && let Some(surplus) = self.spare.pop()
        {
            self.spare_bytes -= surplus.capacity();
        }
        symbol
    }

    pub fn wrap(&mut self, datagram: &[u8], fingerprint: Fingerprint) -> Symbol {
        self.lend(|symbol| source::wrap(symbol, datagram, fingerprint))
    }

    pub fn copy(&mut self, original: &Symbol) -> Symbol {
        self.lend(|symbol| symbol.assign(&[], original.as_bytes()))
    }

    pub fn take_back(&mut self, symbol: Symbol) {
        self.lent_bytes -= symbol.capacity();
        self.spare_bytes += symbol.capacity();
        self.spare.push(symbol);
    }

    pub fn is_full(&self) -> bool {
        self.lent_bytes > MAX_BYTES
    }

    pub fn bytes(&self) -> usize {
        self.lent_bytes + self.spare_bytes
    }
}

/// The recent symbols of one stream, by number.
#[derive(Debug)]
pub(crate) struct Shelf(Ring<Option<Symbol>>);

impl Shelf {
    pub fn starting_at(first: u64) -> Self {
        Self(Ring::starting_at(first))
    }

    /// Nothing before this number is kept.
    pub fn first(&self) -> u64 {
        self.0.first()
    }

    pub fn get(&self, number: u64) -> Option<&Symbol> {
        self.0.get(number)?.as_ref()
    }

    /// Keeps a symbol, unless its number has been cleared away.
    pub fn put(&mut self, number: u64, symbol: Symbol, store: &mut Store) {
        self.0.extend_to(number + 1, || None);
        let unwanted = match self.0.get_mut(number) {
            Some(place) => place.replace(symbol),
            None => Some(symbol),
        };
        unwanted.into_iter().for_each(|symbol| store.take_back(symbol));
    }

    pub fn clear_before(&mut self, number: u64, store: &mut Store) {
        while self.0.first() < number {
            match self.0.pop_front() {
                Some(place) => place.into_iter().for_each(|symbol| store.take_back(symbol)),
                None => self.0.restart_at(number),
            }
        }
    }

    pub fn restart_at(&mut self, first: u64, store: &mut Store) {
        self.clear_before(self.0.end(), store);
        self.0.restart_at(first);
    }
}
