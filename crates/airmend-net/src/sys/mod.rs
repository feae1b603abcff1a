//! Linux system calls that the safe libraries do not cover, shared with `airmend-linux`.
#![allow(unsafe_code, missing_docs)]

pub mod batch;
pub mod control;
pub mod multicast;
pub mod sockopt;
