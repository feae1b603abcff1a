//! The C interface to `airmend-core`. `include/airmend.h` is generated from it, and `docs/c-interface.md` is its manual.
//!
//! Everything here is a promise to programs that are already compiled. A structure never changes, and an enumeration
//! only grows.

mod endpoint;
#[allow(unsafe_code)]
mod functions;
mod types;
