//! The cost of classifying one packet: `cargo bench -p airmend-media`.

use std::time::Duration;

use airmend_media::{Classifier, Codec, Hints, Rtp};
use divan::counter::ItemsCount;
use divan::{Bencher, black_box};

/// The start of a payload, for a key frame or not, and for its first and last packet.
type Header = fn(bool, bool, bool) -> Vec<u8>;

fn fragment(first: bool, last: bool) -> u8 {
    u8::from(first) << 7 | u8::from(last) << 6
}

fn header(name: &str) -> (Header, Option<Codec>) {
    match name {
        "h264" => (
            |key, first, last| {
                vec![0x7c, fragment(first, last) | if key { 5 } else { 1 }, if key { 0x88 } else { 0x9a }]
            },
            Some(Codec::H264),
        ),
        "h265" => (
            |key, first, last| vec![0x62, 1, fragment(first, last) | if key { 19 } else { 1 }, 0xd0],
            Some(Codec::H265),
        ),
        "vp8" => (
            |key, first, _| vec![u8::from(first) << 4, 0x10 | u8::from(!key), 0, 0, 0x9d, 0x01, 0x2a],
            Some(Codec::Vp8),
        ),
        "vp9" => (
            |key, first, last| {
                vec![fragment(first, last) >> 4, if key { 0x82 } else { 0x86 }, 0x49, 0x83, 0x42]
            },
            Some(Codec::Vp9),
        ),
        _ => (|_, _, _| vec![], None),
    }
}

/// Two seconds of video at 30 frames a second, twelve packets to a frame.
fn stream(header: Header) -> Vec<Vec<u8>> {
    let packet = |sequence: u16| {
        let frame = u32::from(sequence / 12);
        let part = sequence % 12;
        let mut packet = vec![0x80, u8::from(part == 11) << 7 | 96];
        packet.extend(sequence.to_be_bytes().into_iter().chain((3000 * frame).to_be_bytes()).chain([7; 4]));
        packet.extend(header(frame % 30 == 0, part == 0, part == 11));
        packet.extend(
            (1..1180u32).map(|at| (at * u32::from(sequence)).wrapping_mul(2_654_435_761).to_be_bytes()[0]),
        );
        packet
    };
    (0..720).map(packet).collect()
}

#[divan::bench(args = ["h264", "h265", "vp8", "vp9", "encrypted"], sample_count = 2000)]
fn rtp(bencher: Bencher<'_, '_>, name: &str) {
    let (header, codec) = header(name);
    let packets = stream(header);
    let mut classifier = Classifier::new(Hints::default());
    bencher.counter(ItemsCount::new(packets.len())).bench_local(|| {
        for packet in &packets {
            black_box(
                Rtp::parse(black_box(packet))
                    .map(|rtp| classifier.on_rtp(Duration::ZERO, &rtp, |frame| _ = black_box(frame))),
            );
        }
    });
    assert!(classifier.structure().frames() == 0 || classifier.codec() == codec);
}

fn main() {
    divan::main();
}
