//! Packetisations that no sender here produces, written out from their specifications.

use std::time::Duration;

use airmend_media::FrameType::{B, I, P};
use airmend_media::Importance::{Disposable, Key, Reference};
use airmend_media::{Classifier, Codec, Content, Declared, FrameSummary, Hints, Rtp, Transport};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// Frames, each of which is a list of payloads.
type Frames = Vec<Vec<Vec<u8>>>;

fn noise(seed: usize, len: usize) -> Vec<u8> {
    let mix = |at: usize| ((seed * 2048 + at + 1) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (0..len).map(|at| ((mix(at) ^ mix(at) >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 56) as u8).collect()
}

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> =
        text.chars().filter_map(|digit| digit.to_digit(16)).map(|digit| digit as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

/// Frames are split by `/` and payloads by `,`.
fn frames(text: &str) -> Frames {
    text.split('/').map(|frame| frame.split(',').map(hex).collect()).collect()
}

/// Every packet has a CSRC, an extension and padding.
fn packets(frames: &Frames, payload_type: u8, step: u32) -> Vec<Vec<u8>> {
    let parts = frames.iter().zip(0u32..).flat_map(|(frame, index)| {
        frame.iter().enumerate().map(move |(at, payload)| (index, at + 1 == frame.len(), payload))
    });
    let packet = |((index, last, payload), sequence): ((u32, bool, &Vec<u8>), u16)| {
        let header = [0xb1, u8::from(last) << 7 | payload_type];
        [
            &header,
            &sequence.to_be_bytes()[..],
            &(index * step).to_be_bytes(),
            b"ssrccsrc\xbe\xde\0\x01ext.",
            payload,
            &[0, 2],
        ]
        .concat()
    };
    parts.zip(0..).map(packet).collect()
}

fn classify(classifier: &mut Classifier, packets: &[Vec<u8>]) -> Vec<FrameSummary> {
    let mut found = Vec::new();
    for rtp in packets.iter().filter_map(|packet| Rtp::parse(packet)) {
        classifier.on_rtp(Duration::ZERO, &rtp, |frame| found.push(frame));
    }
    classifier.finish(|frame| found.push(frame));
    found
}

const SPS: &str = "6742c01e8c8d";

/// For each format: a key frame, a reference frame, and a third that is as given.
fn samples() -> Vec<(Codec, String, (airmend_media::FrameType, airmend_media::Importance))> {
    vec![
        (Codec::H264, format!("78 0006 {SPS} 0002 68ce 0003 658880 / 419a24 / 019e40"), (B, Disposable)),
        (Codec::H264, format!("79 0001 0006 {SPS} 0002 68ce, 7d85 0003 8880, 7c45 11 / 5d81 0004 9a24, 5c41 22 / 218880"), (I, Reference)),
        (Codec::H264, format!("7a 0001 0006 00 0000 {SPS} 0003 01 0000 658880 / 5b 0003 0003 00 000000 419a24 / 418880, 414680"), (P, Reference)),
        (Codec::H265, "6001 0006 40010c01ffff 0004 4401c172, 6201 93af, 6201 5311 / 0201 d009 / 0001 e024".into(), (B, Disposable)),
        // Two extra bits in each slice header, and a second temporal layer that uses the first.
        (Codec::H265, "40010c01ffff, 4401c572, 2a01af / 0201 c409 / 0402 c409".into(), (P, Disposable)),
        (Codec::H266, "00e1 0003 007900 0003 008100, 00e9 88c4, 00e9 6811 / 0001 9400 / 0099 6000, 0001 0000".into(), (P, Disposable)),
        (Codec::Vp8, "90e0 8001 00 00 1000009d012a, 80e0 8001 00 00 11, 91e0 8001 00 00 22 / 10 110000 / b010 00 110000".into(), (P, Disposable)),
        (Codec::Vp9, "aa 8001 00 00 18 01400100 01 04 01 82498342, a4 8001 00 00 11 / fc 02 00 03 02 860040 / 0c 860000".into(), (P, Disposable)),
        (Codec::Av1, "68 03 080000 301000, 90 1122 / 00 03 303000 / 10 1880".into(), (P, Disposable)),
        (Codec::Mpeg4, "0010 0058 000001b001 000001b610, 1122 / 0010 0028 000001b650 / 0010 0028 000001b690".into(), (B, Disposable)),
    ]
}

#[test]
fn every_packetisation_is_detected_and_read() {
    for (codec, text, third) in samples() {
        let mut classifier = Classifier::new(Hints::default());
        let found = classify(&mut classifier, &packets(&frames(&[&text[..]; 5].join("/")), 96, 3000));
        assert_eq!(
            (classifier.codec(), classifier.transport(), found.len()),
            (Some(codec), Transport::Rtp, 15),
            "{text}"
        );
        let last: Vec<_> = found[12..].iter().map(|frame| (frame.kind.unwrap(), frame.importance)).collect();
        assert_eq!(last, [(I, Key), (P, Reference), third], "{text}");
    }
}

#[test]
fn the_temporal_layer_is_read_wherever_a_codec_shows_it() {
    // A key frame, and a reference frame in layer 2. An AV1 frame may use state from any layer.
    for (codec, text, layer_for_shedding) in [
        (Codec::H264, format!("78 0006 {SPS} 0002 68ce 0003 658880 / 4e 80 80 47, 419a24"), 2),
        (Codec::H265, "40010c01ffff, 4401c172, 2601af / 0203 d009".into(), 2),
        (Codec::H266, "007900, 008100, 0041c4 / 0003 9400".into(), 2),
        (Codec::Vp8, "90e0 8001 00 00 1000009d012a / 90e0 8002 00 80 110000".into(), 2),
        (Codec::Vp9, "2c 00 00 82498342 / 6c 40 00 8701".into(), 2),
        (Codec::Av1, "28 03 080000 301000 / 10 3440 30".into(), 0),
    ] {
        let mut hints = Hints::default();
        hints.codec = Some(codec);
        let mut classifier = Classifier::new(hints);
        let mut layers = Vec::new();
        for packet in packets(&frames(&[&text[..]; 3].join("/")), 96, 3000) {
            let label = classifier.on_rtp(Duration::ZERO, &Rtp::parse(&packet).unwrap(), |_| ());
            layers.extend(label.ends_frame.then_some((label.importance, label.temporal_layer)));
        }
        assert_eq!(layers[4..], [(Key, 0), (Reference, 2)], "{codec:?}");
        assert_eq!(classifier.dependency(0).unwrap().temporal_layer, layer_for_shedding, "{codec:?}");
    }
}

#[test]
fn a_change_of_codec_is_followed() {
    let all = samples();
    let mut classifier = Classifier::new(Hints::default());
    let stream = frames(&[[&all[0].1[..]; 10].join("/"), [&all[3].1[..]; 20].join("/")].join("/"));
    classify(&mut classifier, &packets(&stream, 96, 3000));
    assert_eq!(classifier.codec(), Some(Codec::H265));
}

#[test]
fn ciphertext_is_unknown_and_its_large_frames_count_as_key_frames() {
    let stream: Frames = (0..3000)
        .map(|frame| {
            (0..if frame % 50 == 0 { 12 } else { 2 }).map(|part| noise(frame * 16 + part, 500)).collect()
        })
        .collect();
    let mut classifier = Classifier::new(Hints::default());
    let found = classify(&mut classifier, &packets(&stream, 96, 3000));
    assert_eq!(
        (classifier.codec(), classifier.transport(), classifier.content()),
        (None, Transport::Srtp, Content::Video)
    );
    assert!(
        found
            .iter()
            .enumerate()
            .skip(10)
            .all(|(index, frame)| frame.kind.is_none() && (frame.importance == Key) == (index % 50 == 0))
    );
    assert_eq!(classifier.structure().gop(), Some(50));
}

#[test]
fn opaque_datagrams_are_framed_by_their_timing() {
    let mut classifier = Classifier::new(Hints::default());
    let mut sizes = Vec::new();
    for (frame, part) in
        (0..100).flat_map(|frame| (0..if frame % 25 == 0 { 20 } else { 3 }).map(move |part| (frame, part)))
    {
        let at = Duration::from_micros(33_333 * frame + 100 * part);
        classifier
            .on_datagram(at, &noise((frame * 32 + part) as usize, 1200), |frame| sizes.push(frame.packets));
    }
    assert_eq!(
        (classifier.transport(), classifier.has_frames(), &sizes[24..27]),
        (Transport::Udp, false, &[3, 20, 3][..])
    );
    assert_eq!(classifier.structure().gop(), Some(25));
}

#[test]
fn audio_and_retransmissions_are_not_video() {
    let audio: Frames = (0..50).map(|frame| vec![noise(frame, 80)]).collect();
    for (payload_type, step) in [(0, 160), (111, 960), (97, 3072)] {
        let mut classifier = Classifier::new(Hints::default());
        classify(&mut classifier, &packets(&audio, payload_type, step));
        assert_eq!((classifier.content(), classifier.codec()), (Content::Audio, None));
    }

    let mut video = Classifier::new(Hints::default());
    let mut copies = Classifier::new(Hints::default());
    let stream = frames(&[&samples()[0].1[..]; 5].join("/"));
    let repeats: Frames = stream
        .iter()
        .zip(0u16..)
        .map(|(frame, sequence)| vec![[&sequence.to_be_bytes()[..], &frame[0]].concat()])
        .collect();
    for (original, repeat) in packets(&stream, 96, 3000).iter().zip(&packets(&repeats, 97, 3000)) {
        let original = Rtp::parse(original).unwrap();
        let repeat = Rtp::parse(repeat).unwrap();
        video.on_rtp(Duration::ZERO, &original, |_| ());
        copies.on_rtp(Duration::ZERO, &repeat, |_| ());
        if video.is_repeated_by(&repeat) {
            copies.note_repeat();
        }
    }
    assert_eq!((video.content(), copies.content()), (Content::Video, Content::Retransmission));
}

#[test]
fn hints_override_detection() {
    // Too little to prove anything.
    let stream = packets(&frames("419a24"), 96, 3000);
    let with = |codec, payloads| {
        let mut hints = Hints::default();
        hints.codec = codec;
        hints.payloads = payloads;
        let mut classifier = Classifier::new(hints);
        (classify(&mut classifier, &stream)[0].kind, classifier.codec(), classifier.content())
    };
    assert_eq!(with(None, vec![]), (None, None, Content::Unknown));
    assert_eq!(with(Some(Codec::H264), vec![]), (Some(P), Some(Codec::H264), Content::Video));
    assert_eq!(
        with(None, vec![(96, Declared::EncryptedVideo(Some(Codec::Vp8)))]),
        (None, Some(Codec::Vp8), Content::Video)
    );
    assert_eq!(with(Some(Codec::H264), vec![(96, Declared::Audio)]), (None, None, Content::Audio));
}

#[test]
fn a_late_packet_is_no_new_frame() {
    let mut stream = packets(&frames(&[&samples()[1].1[..]; 5].join("/")), 96, 3000);
    stream.swap(14, 15);
    stream.insert(20, stream[10].clone());
    assert_eq!(classify(&mut Classifier::new(Hints::default()), &stream).len(), 15);
}

/// A PAT, a PMT for H.264 and two frames, each padded to a whole packet.
fn transport_stream() -> Vec<u8> {
    let packets = [
        "47400010 00 00b00d0001c100000001f0002ab104b2",
        "47500010 00 02b0120001c10000e100f0001be100f00015bd4d56",
        "47410010 000001e00000808005 2100010001 0000000109f0 00000001 6742c01e8c8d 000001658880",
        "47410011 000001e00000808005 2100011771 0000000109f0 000001419a24",
    ];
    packets.into_iter().flat_map(|packet| hex(packet).into_iter().chain([0xff; 188]).take(188)).collect()
}

#[test]
fn transport_packets_need_not_line_up_with_datagrams() {
    let stream = transport_stream().repeat(20);
    let with_parity: Vec<u8> = stream.chunks(188).flat_map(|packet| [packet, &[0; 16]].concat()).collect();
    for (stream, size) in [(&stream, 1316), (&stream, 1472), (&stream, 1000), (&with_parity, 1428)] {
        let mut classifier = Classifier::new(Hints::default());
        let mut kinds = Vec::new();
        for datagram in stream.chunks(size) {
            classifier.on_datagram(Duration::ZERO, datagram, |frame| kinds.extend(frame.kind));
        }
        classifier.finish(|frame| kinds.extend(frame.kind));
        assert_eq!(
            (classifier.transport(), classifier.codec(), kinds),
            (Transport::Ts, Some(Codec::H264), [I, P].repeat(20)),
            "{size}"
        );
    }
}

fn mutate(bytes: &mut Vec<u8>, (place, value, cuts): (prop::sample::Index, u8, bool)) {
    let at = place.index(bytes.len().max(1));
    if cuts {
        bytes.truncate(at);
    } else if let Some(byte) = bytes.get_mut(at) {
        *byte = value;
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn damaged_rtp_causes_no_panic_and_no_surplus_frames(
        sample in prop::sample::select(samples()),
        forced in prop::option::of(prop::sample::select(Codec::ALL)),
        damage in prop::collection::vec(any::<(prop::sample::Index, (prop::sample::Index, u8, bool))>(), 1..40),
    ) {
        let mut stream = packets(&frames(&[&sample.1[..]; 4].join("/")), 96, 3000);
        for (packet, change) in damage {
            mutate(packet.get_mut(&mut stream), change);
        }
        let mut hints = Hints::default();
        hints.codec = forced;
        prop_assert!(classify(&mut Classifier::new(hints), &stream).len() <= stream.len());
    }

    #[test]
    fn a_damaged_transport_stream_causes_no_panic_and_no_surplus_frames(
        size in 1..1500usize,
        forced in prop::option::of(prop::sample::select(Codec::ALL)),
        damage in prop::collection::vec(any::<(prop::sample::Index, (prop::sample::Index, u8, bool))>(), 1..60),
    ) {
        let stream = transport_stream().repeat(4);
        let mut datagrams: Vec<_> = stream.chunks(size).map(<[u8]>::to_vec).collect();
        for (datagram, change) in damage {
            mutate(datagram.get_mut(&mut datagrams), change);
        }
        let mut hints = Hints::default();
        hints.codec = forced;
        let mut classifier = Classifier::new(hints);
        let mut frames = 0;
        for datagram in std::iter::once(&stream).chain(&datagrams) {
            classifier.on_datagram(Duration::ZERO, datagram, |_| frames += 1);
        }
        prop_assert!((7..=32).contains(&frames));
    }
}
