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
            _ if head.starts_with(b"YUV4MPEG2") || !airmend_text::is_text(&head) => Self::Video,
            _ => Self::Text,
        })
    }
}
