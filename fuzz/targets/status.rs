//! HTTP requests, and the questions and answers on the control socket.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| airmend::status(bytes, 1 + bytes.len() / 16));
