//! Frame traces, logs of sequence numbers and capacity traces, in any encoding.
#![no_main]

use airmend_core::Time;
use airmend_sim::input::{Lines, MAX_FRAME_BYTES, read_capacity, read_loss, read_trace};
use airmend_sim::{End, Link, LinkSettings, Medium, Packet};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(trace) = read_trace(Lines::new(bytes)) {
        assert!(trace.film.frames.iter().all(|frame| frame.bytes <= MAX_FRAME_BYTES));
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    _ = read_loss(file.path(), bytes.len().is_multiple_of(2).then_some(1000));
    if let Ok(capacity) = read_capacity(file.path()) {
        // Whatever opens must make a link that delivers.
        let mut settings = LinkSettings::default();
        settings.capacity = Some(capacity);
        let mut link = Link::new(settings).unwrap();
        link.send(Time::ZERO, End::Sender, Packet { bytes: [0; 1200].into(), class: 0, is_parity: false });
        assert!(link.deadline().is_some());
    }
});
