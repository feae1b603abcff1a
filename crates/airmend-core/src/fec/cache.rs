//! Where datagrams are kept, in reused buffers and under one ceiling for each flow.

use alloc::sync::Arc;
use alloc::vec::Vec;

use airmend_gf::Symbol;

use super::shared::SharedMedia;
use super::symbol::{self, Fingerprint};
use crate::ring::Ring;

/// Enough for 200 ms at 1 Gbit/s. Past it, streams let go of their oldest datagrams early.
const MAX_BYTES: usize = 32 << 20;

/// A symbol that a pool has counted.
#[derive(Debug)]
pub(crate) enum Kept {
    Own(Symbol),
    Shared(Arc<Symbol>),
}

impl Kept {
    fn symbol(&self) -> &Symbol {
        match self {
            Self::Own(symbol) => symbol,
            Self::Shared(symbol) => symbol,
        }
    }
}

impl From<Symbol> for Kept {
    fn from(symbol: Symbol) -> Self {
        Self::Own(symbol)
    }
}

/// Lends out buffers and counts their memory.
#[derive(Debug, Default)]
pub(crate) struct BufferPool {
    spare: Vec<Symbol>,
    spare_bytes: usize,
    lent_bytes: usize,
}

impl BufferPool {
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
        self.lend(|buffer| symbol::wrap(buffer, datagram, fingerprint))
    }

    pub fn copy(&mut self, original: &Symbol) -> Symbol {
        self.lend(|symbol| symbol.assign(&[], original.as_bytes()))
    }

    /// Counts a datagram as lent, without a copy.
    pub fn share(&mut self, media: &SharedMedia) -> Kept {
        self.lent_bytes += media.symbol.capacity();
        Kept::Shared(media.symbol.clone())
    }

    pub fn recycle(&mut self, kept: impl Into<Kept>) {
        let kept = kept.into();
        self.lent_bytes -= kept.symbol().capacity();
        if let Kept::Own(symbol) = kept {
            self.spare_bytes += symbol.capacity();
            self.spare.push(symbol);
        }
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
pub(crate) struct PacketCache(Ring<Option<Kept>>);

impl PacketCache {
    pub fn starting_at(first: u64) -> Self {
        Self(Ring::starting_at(first))
    }

    /// Nothing before this number is kept.
    pub fn first(&self) -> u64 {
        self.0.first()
    }

    pub fn get(&self, number: u64) -> Option<&Symbol> {
        self.0.get(number)?.as_ref().map(Kept::symbol)
    }

    /// Keeps a symbol, unless its number has been cleared away.
    pub fn put(&mut self, number: u64, symbol: impl Into<Kept>, pool: &mut BufferPool) {
        let symbol = symbol.into();
        self.0.extend_to(number + 1, || None);
        let unwanted = match self.0.get_mut(number) {
            Some(place) => place.replace(symbol),
            None => Some(symbol),
        };
        if let Some(symbol) = unwanted {
            pool.recycle(symbol);
        }
    }

    pub fn clear_before(&mut self, number: u64, pool: &mut BufferPool) {
        while self.0.first() < number {
            match self.0.pop_front() {
                Some(Some(symbol)) => pool.recycle(symbol),
                Some(None) => {}
                None => self.0.restart_at(number),
            }
        }
    }

    pub fn restart_at(&mut self, first: u64, pool: &mut BufferPool) {
        self.clear_before(self.0.end(), pool);
        self.0.restart_at(first);
    }
}
