//! Text files as people save them: UTF-8 or UTF-16, with or without a byte-order mark, with any line ending.
//!
//! [`read_text`] reads a small file, [`decode`] takes one that is in memory, and [`Lines`] streams a large one. Bytes of a
//! legacy code page become replacement characters: no format of airmend has them where they matter, and
//! their tables would not fit a router.
//!
//! ```
//! assert_eq!(airmend_text::decode(b"\xff\xfeo\0k\0\r\0\n\0"), "ok\n");
//! ```
#![forbid(unsafe_code)]

mod encoding;
mod file;
mod lines;

pub use encoding::{decode, is_text};
pub use file::read_text;
pub use lines::{LineError, Lines, MAX_LINE};
