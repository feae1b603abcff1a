//! What the erasure code works on: source symbols, the windows that repair symbols cover, and where both are kept.
//!
//! The arithmetic is in `airmend-gf`. Nothing here knows of RTP or of the wire format.

mod cache;
mod reassembly;
mod shared;
pub(crate) mod symbol;
mod window;

pub(crate) use cache::{BufferPool, Kept, PacketCache};
pub(crate) use reassembly::{Fragment, Reassembler, RepairSymbol};
pub use shared::SharedMedia;
pub use symbol::LARGEST_PROTECTED;
pub(crate) use symbol::{Fingerprint, SYMBOL_HEADER, fingerprint};
pub(crate) use window::{MAX_STRIDE, Member, Window};
