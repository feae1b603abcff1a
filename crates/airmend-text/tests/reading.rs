//! The same text, saved in every way, reads the same.

use airmend_text::{LineError, Lines, MAX_LINE, decode, is_text};

fn in_each_encoding(text: &str) -> [Vec<u8>; 3] {
    [
        text.into(),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ]
}

fn lines(bytes: &[u8]) -> Result<Vec<String>, LineError> {
    Lines::new(bytes)?.collect()
}

#[test]
fn every_encoding_mark_and_line_ending_gives_the_same_text() {
    // In UTF-16, U+0D0A has the bytes of a line ending, and the camera takes two units.
    let expected = ["# камера \u{d0a} 🎥", "", "size = 12"];
    for mark in ["", "\u{feff}"] {
        for ending in ["\n", "\r\n", "\r"] {
            for file in in_each_encoding(&format!("{mark}{}{ending}\u{1a}", expected.join(ending))) {
                assert_eq!(decode(&file), expected.join("\n") + "\n", "{file:?}");
                assert_eq!(lines(&file).unwrap(), expected, "{file:?}");
            }
        }
    }
}

#[test]
fn joined_files_lose_their_marks_and_the_last_line_needs_no_ending() {
    for file in in_each_encoding("\u{feff}one\n\u{feff}two") {
        assert_eq!(lines(&file).unwrap(), ["one", "two"]);
    }
}

#[test]
fn a_legacy_code_page_spoils_only_its_own_characters() {
    assert_eq!(decode(b"# cam\xe9ra\nport = 1"), "# cam\u{fffd}ra\nport = 1");
}

#[test]
fn half_a_unit_is_dropped_from_a_whole_file_and_shows_in_a_streamed_one() {
    assert_eq!(decode(b"\xff\xfe1\x002\0\n"), "12");
    assert_eq!(lines(b"\xff\xfe1\x002\x003").unwrap(), ["12\u{fffd}"]);
}

#[test]
fn a_line_may_reach_the_limit_and_not_pass_it() {
    for file in in_each_encoding(&("x".repeat(MAX_LINE) + "\r\n")) {
        assert_eq!(lines(&file).unwrap()[0].len(), MAX_LINE);
    }
    for too_long in ["x".repeat(MAX_LINE + 1), format!("x{}", "é".repeat(MAX_LINE / 2))] {
        for file in in_each_encoding(&too_long) {
            assert!(matches!(lines(&file), Err(LineError::TooLong)));
        }
    }
}

#[test]
fn text_is_told_from_video() {
    for file in in_each_encoding("1\tI\t920\r\n") {
        assert!(is_text(&file));
    }
    assert!(!is_text(b"\0\0\0\x20ftypisom\0\0\x02\0"));
    assert!(!is_text(b"\x47\0\x11\x10\0\x42\xf0\x25\0\x01"));
}
