//! What the erasure code works on: source symbols, the windows that repair symbols cover, and where both are kept.
//!
//! The arithmetic is in `airmend-gf`. Nothing here knows of RTP or of the wire format.

mod cache;
mod reassembly;
pub(crate) mod symbol;
mod window;

pub(crate) use cache::{BufferPool, PacketCache};
pub(crate) use reassembly::{Fragment, Reassembler, RepairSymbol};
pub use symbol::LARGEST_PROTECTED;
pub(crate) use symbol::{Fingerprint, SYMBOL_HEADER, fingerprint};
pub(crate) use window::{MAX_STRIDE, Member, Window};
