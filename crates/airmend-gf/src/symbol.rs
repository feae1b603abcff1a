//! The buffer that the code works on.

use alloc::vec::Vec;

use bytemuck::{Pod, Zeroable};

pub(crate) const BLOCK: usize = 64;

/// One cache line, and a whole number of vectors for every kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C, align(64))]
pub(crate) struct Block([u8; BLOCK]);

/// A string of bytes that counts as zero beyond its end, so symbols of any lengths can be combined.
///
/// Its storage is aligned and padded with zeros. That spares the kernels all heads and tails.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Symbol {
    blocks: Vec<Block>,
    len: usize,
}

impl Symbol {
    /// An empty symbol, which allocates nothing.
    pub const fn new() -> Self {
        Self { blocks: Vec::new(), len: 0 }
    }

    /// The bytes, without padding.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &bytemuck::cast_slice(&self.blocks)[..self.len]
    }

    /// The bytes, without padding.
    #[inline]
    pub(crate) fn as_bytes_mut(&mut self) -> &mut [u8] {
        &mut bytemuck::cast_slice_mut(&mut self.blocks)[..self.len]
    }

    /// The memory that it holds, in bytes.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.blocks.capacity() * BLOCK
    }

    /// Empties it and keeps its memory.
    #[inline]
    pub(crate) fn clear(&mut self) {
        self.blocks.clear();
        self.len = 0;
    }

    /// Cuts it to `len` bytes, or extends it with zeros.
    #[inline]
    pub fn resize(&mut self, len: usize) {
        if len < self.len || len > self.blocks.len() * BLOCK {
            self.refit(len);
        }
        self.len = len;
    }

    fn refit(&mut self, len: usize) {
        let blocks = len.div_ceil(BLOCK);
        self.blocks.reserve_exact(blocks.saturating_sub(self.blocks.len()));
        self.blocks.resize(blocks, Block::zeroed());
        if len < self.len {
            bytemuck::cast_slice_mut::<_, u8>(&mut self.blocks)[len..].fill(0);
        }
    }

    /// Makes it `len` zeros, with one store if they fit a block.
    #[inline]
    pub(crate) fn zero(&mut self, len: usize) {
        self.clear();
        if len > 0 {
            self.blocks.push(Block::zeroed());
            self.resize(len);
        }
    }

    /// Replaces its content with `head` followed by `body`.
    #[inline]
    pub fn assign(&mut self, head: &[u8], body: &[u8]) {
        self.resize(head.len() + body.len());
        let (front, back) = self.as_bytes_mut().split_at_mut(head.len());
        front.copy_from_slice(head);
        back.copy_from_slice(body);
    }

    /// The byte at `index`, which is zero beyond the end.
    #[inline]
    pub(crate) fn at(&self, index: usize) -> u8 {
        self.as_bytes().get(index).copied().unwrap_or(0)
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    #[inline]
    pub(crate) fn blocks_mut(&mut self) -> &mut [Block] {
        &mut self.blocks
    }
}

impl From<&[u8]> for Symbol {
    fn from(bytes: &[u8]) -> Self {
        let mut symbol = Self::new();
        symbol.assign(&[], bytes);
        symbol
    }
}
