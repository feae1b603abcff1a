//! Captures, with their link layers.
#![no_main]

use airmend_sim::input::survey;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    _ = survey(std::io::Cursor::new(bytes), &|_| Default::default(), true);
});
