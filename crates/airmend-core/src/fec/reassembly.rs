//! Repair symbols, and the fragments of those that are too large for one packet.

use alloc::vec::Vec;
use core::ops::Range;

use super::window::Window;

/// Fragments travel back to back, so only reordering leaves more than one symbol unfinished.
const MAX_UNFINISHED: usize = 4;

/// Which piece of a repair symbol a packet carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fragment {
    pub index: u8,
    pub count: u8,
    /// The length of the whole symbol.
    pub total: u16,
}

impl Fragment {
    pub const MAX_COUNT: u8 = 32;

    /// Its bytes within the symbol.
    pub fn range(self) -> Range<usize> {
        let total = usize::from(self.total);
        let size = total.div_ceil(self.count.into());
        let start = usize::from(self.index) * size;
        start.min(total)..(start + size).min(total)
    }
}

/// A repair symbol, or one fragment of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RepairSymbol<'a> {
    /// Only the low 32 bits of its first number travel.
    pub window: Window,
    /// Its row of the Cauchy matrix.
    pub row: u8,
    pub fragment: Fragment,
    pub bytes: &'a [u8],
}

/// What all fragments of one symbol have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SymbolId {
    window: Window,
    row: u8,
    total: u16,
    fragments: u8,
}

#[derive(Debug, Default)]
struct Unfinished {
    id: Option<SymbolId>,
    /// One bit for each fragment that has come.
    received: u32,
    bytes: Vec<u8>,
}

#[derive(Debug, Default)]
pub(crate) struct Reassembler {
    unfinished: [Unfinished; MAX_UNFINISHED],
    newest: usize,
}

impl Reassembler {
    /// The whole symbol, if this fragment completes it.
    pub fn add<'a>(&'a mut self, repair: &RepairSymbol<'a>) -> Option<&'a [u8]> {
        let RepairSymbol { window, row, fragment, bytes } = *repair;
        if fragment.count == 1 {
            return Some(bytes);
        }
        let symbol =
            self.find_or_start(SymbolId { window, row, total: fragment.total, fragments: fragment.count });
        symbol.bytes[fragment.range()].copy_from_slice(bytes);
        symbol.received |= 1 << fragment.index;
        if symbol.received.count_ones() < fragment.count.into() {
            return None;
        }
        symbol.id = None;
        Some(&symbol.bytes)
    }

    fn find_or_start(&mut self, id: SymbolId) -> &mut Unfinished {
        if let Some(index) = self.unfinished.iter().position(|symbol| symbol.id == Some(id)) {
            return &mut self.unfinished[index];
        }
        self.newest = (self.newest + 1) % MAX_UNFINISHED;
        let symbol = &mut self.unfinished[self.newest];
        symbol.id = Some(id);
        symbol.received = 0;
        symbol.bytes.resize(id.total.into(), 0);
        symbol
    }
}
