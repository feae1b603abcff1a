//! Frame traces, logs of sequence numbers and capacity traces, in any encoding.
#![no_main]

use airmend_sim::input::{Lines, MAX_FRAME_BYTES, read_capacity, read_loss, read_trace};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(trace) = Lines::new(bytes).and_then(read_trace) {
        assert!(trace.film.frames.iter().all(|frame| frame.bytes <= MAX_FRAME_BYTES));
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    _ = (read_loss(file.path(), bytes.len().is_multiple_of(2).then_some(1000)), read_capacity(file.path()));
});
