//! A sender's streams. Each numbers and keeps its packets, and carries out what its policy decides.

pub(crate) mod announcer;
pub(crate) mod frames;
pub(crate) mod gaps;
pub(crate) mod history;
pub(crate) mod stream;
pub(crate) mod streams;
pub(crate) mod token_bucket;
pub(crate) mod transmitter;
