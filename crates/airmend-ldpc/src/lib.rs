//! LDPC-Staircase (RFC 5170): an erasure code of exclusive ors alone.
//!
//! This crate is internal to airmend and has no stable interface.
//!
//! Its cost for each symbol does not grow with the block, as Reed-Solomon's does, but it needs more than `k` symbols to
//! decode. The agents do not use it. It is here to be compared, in `airmend bench` and in the simulator.
//!
//! ```
//! use airmend_ldpc::{Code, Decoder};
//!
//! let code = Code::new(4, 3, 1)?;
//! let sources = [b"live", b"feed", b"over", b"wifi"];
//! let repairs = code.encode(&sources);
//!
//! // The first symbol is lost.
//! let mut decoder = Decoder::new(&code);
//! for (id, source) in sources.iter().enumerate().skip(1) {
//!     decoder.add(id, &source[..], |_, _| ());
//! }
//! let mut recovered = Vec::new();
//! decoder.add(4, &repairs[0], |id, bytes| recovered.push((id, bytes.to_vec())));
//! assert_eq!(recovered, [(0, b"live".to_vec())]);
//! # Ok::<(), airmend_ldpc::ShapeError>(())
//! ```
#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod code;
mod decoder;
mod random;

pub use code::{Code, ShapeError};
pub use decoder::Decoder;
