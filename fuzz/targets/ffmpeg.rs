//! What ffprobe and ffmpeg print: streams, frames, errors and picture quality.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| airmend_sim::fuzz::ffmpeg(bytes));
