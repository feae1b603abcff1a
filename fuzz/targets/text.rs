//! Frame traces, logs of sequence numbers and capacity traces, in any encoding.
#![no_main]

use airmend_sim::input::{Lines, read_capacity, read_loss, read_trace};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    _ = Lines::new(bytes).and_then(read_trace);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    _ = (read_loss(file.path(), Some(1000)), read_capacity(file.path()));
});
