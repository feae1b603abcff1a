//! What is left of packets whose frames are taken out.

use std::time::Duration;

use airmend_media::{Classifier, Codec, Hints, Remainder, Rtp, TsEdit, TsEditor};
use proptest::prelude::*;

const RTP_HEADER: [u8; 12] = [0x80, 96, 0, 1, 0, 0, 0, 2, 0, 0, 0, 3];
const VIDEO: u16 = 0x100;

/// The payload that is left, if any is.
fn strip(codec: Codec, payload: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    match codec.strip_picture(&[&RTP_HEADER, payload].concat(), &mut out) {
        Remainder::Nothing => None,
        Remainder::All => Some(payload.to_vec()),
        Remainder::Rewritten => Some(out.strip_prefix(&RTP_HEADER).unwrap().to_vec()),
    }
}

#[test]
fn each_codec_keeps_its_parameters_and_nothing_of_the_picture() {
    let cases: [(Codec, &[u8], &[u8]); 13] = [
        (Codec::H264, b"\x7c\x05slice", b""),
        (Codec::H264, b"\x7c\x07long SPS", b"\x7c\x07long SPS"),
        (Codec::H265, b"\x62\x01\x93slice", b""),
        (Codec::H265, b"\x60\x01\0\x03\x44\x01p\0\x03\x26\x01s", b"\x44\x01p"),
        (Codec::H266, b"\0\xe1\0\x03\0\x89a\0\x03\0\x01s", b"\0\x89a"),
        (Codec::H266, b"\0\xe9\x80slice", b""),
        (Codec::Av1, b"\x68\x02\x08s\x30frame", b"\x10\x08s"),
        (Codec::Av1, b"\x90\x08 in a tile", b""),
        (Codec::Vp8, b"\x10frame", b""),
        (Codec::Vp9, b"\x08frame", b""),
        (
            Codec::Mpeg2,
            b"\0\0\0\0\0\0\x01\xb3s\0\0\x01\xb5e\0\0\x01\0p",
            b"\0\0\0\0\0\0\x01\xb3s\0\0\x01\xb5e",
        ),
        (Codec::Mpeg4, b"\0\0\x01\x20layer\0\0\x01\xb6vop", b"\0\0\x01\x20layer"),
        (Codec::Mpeg4, b"\0\0\x01\xb6vop", b""),
    ];
    for (codec, payload, left) in cases {
        assert_eq!(strip(codec, payload).unwrap_or_default(), left, "{codec}: {payload:x?}");
    }
}

/// Whether later frames may need the last of these frames, each of which is one payload.
fn is_last_needed(codec: Codec, payloads: &[&[u8]]) -> bool {
    let mut hints = Hints::default();
    hints.codec = Some(codec);
    let mut classifier = Classifier::new(hints);
    for (index, payload) in (0..).zip(payloads) {
        let datagram = [&[0x80, 0xe0, 0, index, 0, 0, index, 0, 0, 0, 0, 3], *payload].concat();
        classifier.on_rtp(Duration::ZERO, &Rtp::parse(&datagram).unwrap(), |_| ());
    }
    classifier.dependency(0).unwrap().is_needed
}

#[test]
fn a_vp9_frame_that_is_no_reference_is_needed_unless_the_stream_is_error_resilient() {
    let resilient: &[u8] = b"\x0c\x87\0\0";
    let plain: &[u8] = b"\x0c\x86\0\0";
    assert!(!is_last_needed(Codec::Vp9, &[resilient, resilient]));
    assert!(is_last_needed(Codec::Vp9, &[plain]));
    assert!(is_last_needed(Codec::Vp9, &[plain, resilient]));
}

#[test]
fn an_h265_picture_that_a_higher_temporal_layer_may_use_is_needed() {
    let base: &[u8] = b"\0\x01\xe0\0";
    let top: &[u8] = b"\0\x02\xe0\0";
    assert!(!is_last_needed(Codec::H265, &[base, top]));
    assert!(is_last_needed(Codec::H265, &[top, base]));
}

/// A packet of the video, filled up with bytes of its picture.
fn packet(counter: u8, stream: Option<&[u8]>) -> Vec<u8> {
    let mut bytes = vec![0x47, 0x01, 0x00, 0x10 | counter];
    if let Some(stream) = stream {
        bytes[1] |= 0x40;
        bytes.extend([b"\0\0\x01\xe0\0\0\x80\0\0", stream].concat());
    }
    bytes.resize(188, 0x55);
    bytes
}

fn edit(editor: &mut TsEditor, packets: &[u8], may_grow: bool, keeps: bool) -> Vec<u8> {
    let mut out = Vec::new();
    editor.edit(TsEdit { packets, video_pid: VIDEO, codec: Codec::H264, may_grow }, || keeps, &mut out);
    out
}

#[test]
fn a_dropped_frame_of_mpeg_ts_leaves_its_parameter_sets_and_the_counter_comes_level_where_there_is_room() {
    let dropped =
        [packet(3, Some(b"\0\0\x01\x09\x10\0\0\x01\x68pps\0\0\x01\x65")), packet(4, None), packet(5, None)];
    let mut table = packet(0, None);
    table[1] = 0;
    let next = [table, packet(6, Some(b"\0\0\x01\x65"))].concat();
    let counters = |packets: &[u8]| packets.chunks(188).map(|packet| packet[3] & 0x0f).collect::<Vec<_>>();

    let mut editor = TsEditor::default();
    let left = edit(&mut editor, &dropped.concat(), true, false);
    assert!(left.ends_with(b"\0\0\x01\xe0\0\x0b\x80\0\0\0\0\0\x01\x68pps"));
    assert_eq!(counters(&left), [5 - 2]);

    assert_eq!(counters(&edit(&mut editor.clone(), &next, false, true)), [0, 4]);
    let stuffed = edit(&mut editor, &next, true, true);
    assert_eq!(counters(&stuffed), [4, 5, 0, 6]);
    assert!(stuffed.ends_with(&next) && editor.is_transparent());
}

proptest! {
    #[test]
    fn stripping_any_payload_never_lengthens_it(payload: Vec<u8>, codec in prop::sample::select(Codec::ALL)) {
        prop_assert!(strip(codec, &payload).is_none_or(|left| left.len() <= payload.len()));
    }

    #[test]
    fn editing_any_packets_gives_whole_packets(packets: Vec<(bool, bool, Vec<u8>)>) {
        let mut editor = TsEditor::default();
        for (keeps, starts, rest) in packets {
            let mut bytes = [&[0x47, if starts { 0x41 } else { 0x01 }, 0], &rest[..]].concat();
            bytes.resize(188, 0);
            let out = edit(&mut editor, &bytes, true, keeps);
            prop_assert!(out.chunks(188).all(|packet| packet.len() == 188 && packet[0] == 0x47));
        }
    }
}
