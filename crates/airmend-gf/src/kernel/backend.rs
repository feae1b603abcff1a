//! What each instruction set provides.

use crate::symbol::Symbol;

/// Needs its instruction set. All outputs have one length, which no source exceeds.
///
/// The last argument says whether what the outputs hold is added to, or else replaced.
type MulAdd = unsafe fn(&mut [Symbol], &[u8], &[&Symbol], bool);

pub(super) struct Backend {
    pub name: &'static str,
    pub supported: fn() -> bool,
    pub mul_add: MulAdd,
    /// Adds, for outputs of exactly one block.
    pub mul_add_short: unsafe fn(&mut [Symbol], &[u8], &[&Symbol]),
}
