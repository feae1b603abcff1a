//! The one place where text files are decoded and cut into lines.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::InputError;

/// The longest line, in bytes.
const MAX_LINE: usize = 64 << 10;

/// UTF-16 without a byte-order mark shows by a zero beside each ASCII character.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let pairs = head.as_chunks::<2>().0;
    let most = |zero: usize| {
        10 * pairs.iter().filter(|pair| pair[zero] == 0 && pair[1 - zero] >= 9).count() > 9 * pairs.len()
    };
    [(1, UTF_16LE), (0, UTF_16BE)].into_iter().find(|&(zero, _)| most(zero)).map(|(_, encoding)| encoding)
}

pub(super) fn is_text(head: &[u8]) -> bool {
    let is_binary = |byte: &u8| matches!(byte, 0..=8 | 14..=25 | 27..=31);
    Encoding::for_bom(head).is_some()
        || unmarked_utf16(head).is_some()
        || head.iter().filter(|byte| is_binary(byte)).count() * 50 < head.len()
}

/// The lines of a text file with their numbers, however it was saved: UTF-8 or UTF-16, with any line ending.
///
/// Bytes of a legacy code page become replacement characters. No format here has them where they matter.
pub struct Lines<'a> {
    reader: Box<dyn BufRead + 'a>,
    number: usize,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    /// Opens a file.
    pub fn open(path: &Path) -> Result<Self, InputError> {
        Self::new(File::open(path)?)
    }

    /// Reads from anything.
    pub fn new(reader: impl Read + 'a) -> Result<Self, InputError> {
        let mut reader = BufReader::new(reader);
        let encoding = unmarked_utf16(reader.fill_buf()?);
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding(encoding)
            .bom_override(true)
            .strip_bom(true)
            .build(reader);
        Ok(Self { reader: Box::new(BufReader::new(decoded)), number: 0, after_carriage_return: false })
    }

    fn read_line(&mut self) -> Result<Option<(usize, String)>, InputError> {
        if std::mem::take(&mut self.after_carriage_return) && self.reader.fill_buf()?.first() == Some(&b'\n')
        {
            self.reader.consume(1);
        }
        let mut line = Vec::new();
        self.number += 1;
        loop {
            let available = self.reader.fill_buf()?;
            let end = available.iter().position(|byte| matches!(byte, b'\r' | b'\n'));
            if available.is_empty() && line.is_empty() {
                return Ok(None);
            }
            line.extend(&available[..end.unwrap_or(available.len())]);
            self.after_carriage_return = end.is_some_and(|end| available[end] == b'\r');
            let (taken, is_whole) =
                (end.map_or(available.len(), |end| end + 1), end.is_some() || available.is_empty());
            self.reader.consume(taken);
            if line.len() > MAX_LINE {
                return Err(InputError::Line {
                    line: self.number,
                    cause: format!("longer than the limit of {MAX_LINE} bytes"),
                });
            }
            if is_whole {
                // Files that were joined carry a mark in the middle, and DOS ends a file with control-Z.
                return Ok(Some((
                    self.number,
                    String::from_utf8_lossy(&line).replace(['\u{feff}', '\u{1a}'], ""),
                )));
            }
        }
    }
}

impl Iterator for Lines<'_> {
    type Item = Result<(usize, String), InputError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_line().transpose()
    }
}
