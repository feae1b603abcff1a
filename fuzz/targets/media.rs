//! RTP, MPEG-TS and every codec's headers.
#![no_main]

use std::time::Duration;

use airmend_media::{Classifier, Codec, Hints};

libfuzzer_sys::fuzz_target!(|input: (u8, Vec<(u8, Vec<u8>)>)| {
    let mut hints = Hints::default();
    hints.codec = Codec::ALL.get(usize::from(input.0 % 16)).copied();
    let mut classifier = Classifier::new(hints);
    for ((flags, mut body), index) in input.1.into_iter().zip(0u16..) {
        // Most inputs get the outer headers for free, so that the inner ones are reached.
        if input.0 & 0x10 != 0 {
            body.insert(0, 0x47);
            body.resize(188, 0xff);
        }
        if input.0 & 0x20 != 0 {
            body = [
                &[0x80, flags & 0x80 | 96][..],
                &index.to_be_bytes(),
                &[0, 0, flags & 0x7f, 0, 0, 0, 0, 1],
                &body,
            ]
            .concat();
        }
        classifier.on_datagram(Duration::from_millis(index.into()), &body, |_| ());
    }
    classifier.finish(|_| ());
});
