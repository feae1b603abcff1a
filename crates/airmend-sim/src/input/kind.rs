//! Tells what a file holds from its first bytes.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::error::{InputError, invalid};

/// What a file holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// pcap or pcapng.
    Capture,
    /// Text, which should be a trace.
    Text,
    /// Anything else, which is left to ffmpeg.
    Video,
}

impl Kind {
    /// Looks at the start of a file.
    pub fn of(path: &Path) -> Result<Self, InputError> {
        if !path.metadata()?.is_file() {
            return Err(invalid("not a regular file; it is read more than once, so save it first"));
        }
        let mut head = Vec::new();
        File::open(path)?.take(4096).read_to_end(&mut head)?;
        Ok(match head[..] {
            [] => return Err(invalid("the file is empty")),
            // gzip, Zstandard, xz and bzip2.
            [0x1f, 0x8b, ..]
            | [0x28, 0xb5, 0x2f, 0xfd, ..]
            | [0xfd, b'7', b'z', b'X', b'Z', ..]
            | [b'B', b'Z', b'h', ..] => {
                return Err(invalid("the file is compressed; unpack it first"));
            }
            // Zip, which holds .xlsx and .ods, and the compound file of .xls.
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return Err(invalid("this is a workbook or an archive; save the sheet as CSV, or unpack it"));
            }
            // pcap in either byte order, and pcapng.
            [0xa1, 0xb2, ..]
            | [_, _, 0xb2, 0xa1, ..]
            | [0x0a, 0x0d, 0x0d, 0x0a, _, _, _, _, 0x1a | 0x4d, ..] => Self::Capture,
            _ if head.starts_with(b"YUV4MPEG2") || !is_text(&head) => Self::Video,
            _ => Self::Text,
        })
    }
}

/// Whether under 2% of a file's first characters are control codes. Compressed video has about 10%.
fn is_text(head: &[u8]) -> bool {
    let (text, ..) = encoding_rs::UTF_8.decode(head);
    let is_control_code = |character: &char| character.is_ascii_control() && !character.is_whitespace();
    50 * text.chars().filter(is_control_code).count() < text.chars().count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_told_from_video() {
        assert!(is_text(b"1\tI\t920\r\n"));
        assert!(is_text(b"\xff\xfe1\0\t\0I\0\n\0"));
        assert!(is_text(b"\xfe\xff\x001\0\t\0I\0\n"));
        assert!(!is_text(b"\0\0\0\x20ftypisom\0\0\x02\0"));
        assert!(!is_text(b"\x47\0\x11\x10\0\x42\xf0\x25\0\x01"));
    }
}
