//! GF(256) arithmetic and the erasure code of airmend.
//!
//! This crate is internal to airmend and has no stable interface.
//!
//! A repair symbol is a linear combination of source symbols. [`encode`] makes such combinations with
//! Cauchy coefficients, and a [`Decoder`] solves any mixture of them as they arrive. This crate sees only
//! numbers and bytes: which symbols belong together is the caller's choice.
//!
//! ```
//! use airmend_gf::{Decoder, Kernel, Symbol, Term, coefficient, encode};
//!
//! let kernel = Kernel::best();
//! let sources = [Symbol::from(&b"live"[..]), Symbol::from(&b"feed"[..])];
//! let mut repair = [Symbol::new()];
//! encode(kernel, 0, [(0, &sources[0]), (1, &sources[1])], &mut repair);
//!
//! // The second symbol is lost.
//! let terms = [
//!     Term { number: 0, coefficient: coefficient(0, 0), known: Some(&sources[0]) },
//!     Term { number: 1, coefficient: coefficient(0, 1), known: None },
//! ];
//! let mut decoder = Decoder::new(kernel);
//! let mut recovered = Symbol::new();
//! decoder.add_repair(terms, repair[0].as_bytes());
//! assert_eq!(decoder.pop_solved(&mut recovered), Some(1));
//! assert_eq!(recovered.as_bytes(), b"feed");
//! ```
#![no_std]

extern crate alloc;

mod cauchy;
mod decoder;
mod field;
#[allow(unsafe_code)]
mod kernel;
mod symbol;

pub use cauchy::{MAX_WINDOW, ROWS, coefficient, encode};
pub use decoder::{Decoder, MAX_UNKNOWNS, Outcome, Term};
pub use kernel::Kernel;
pub use symbol::Symbol;
