//! Files that people bring: captures, videos and frame traces, told apart by their content.

mod capture;
mod cells;
mod census;
pub(crate) mod ffmpeg;
mod gaps;
mod link_layer;
mod measured;
mod reorder;
mod survey;
mod text;
mod trace;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

pub use self::census::{Census, TypeCensus};
pub(crate) use self::ffmpeg::{Tool, probe_stream, source_arguments};
pub use self::ffmpeg::{VideoFile, read_video};
pub use self::gaps::LossPattern;
pub use self::measured::{read_capacity, read_loss};
pub use self::survey::{FlowSurvey, Survey, survey};
pub use self::text::Lines;
pub use self::trace::{Trace, read_trace};

/// The most frames in a video or a trace: 18 hours at 30 a second.
pub const MAX_FRAMES: usize = 2_000_000;

/// The largest frame, in bytes.
pub const MAX_FRAME_BYTES: usize = 64 << 20;

/// Why a file could not be used. It displays the cause, without the file's name.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum InputError {
    /// It could not be read.
    #[error("{0}")]
    Io(#[from] io::Error),
    /// One line of it is wrong or ambiguous.
    #[error("line {line}: {cause}")]
    Line {
        /// Counted from 1.
        line: usize,
        /// What is wrong.
        cause: String,
    },
    /// It is wrong as a whole, or beyond a limit.
    #[error("{0}")]
    Invalid(String),
    /// A program that it needs is not installed.
    #[error("this needs {0}, which is not installed; on Debian or Ubuntu, run: sudo apt install ffmpeg")]
    MissingTool(&'static str),
}

pub(crate) fn invalid(cause: impl Into<String>) -> InputError {
    InputError::Invalid(cause.into())
}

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
            [0x1f, 0x8b, ..]
            | [0x28, 0xb5, 0x2f, 0xfd, ..]
            | [0xfd, b'7', b'z', b'X', b'Z', ..]
            | [b'B', b'Z', b'h', ..] => {
                return Err(invalid("the file is compressed; unpack it first"));
            }
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return Err(invalid("this is a workbook or an archive; save the sheet as CSV, or unpack it"));
            }
            [0xa1, 0xb2, ..]
            | [_, _, 0xb2, 0xa1, ..]
            | [0x0a, 0x0d, 0x0d, 0x0a, _, _, _, _, 0x1a | 0x4d, ..] => Self::Capture,
            _ if head.starts_with(b"YUV4MPEG2") || !text::is_text(&head) => Self::Video,
            _ => Self::Text,
        })
    }
}
