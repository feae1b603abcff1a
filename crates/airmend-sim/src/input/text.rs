//! Numbers the lines of a text file, so that an error can name its line.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use airmend_text::LineError;

use super::error::{InputError, at_line};

/// The lines of a text file with their numbers, however it was saved: UTF-8 or UTF-16, with any line ending.
///
/// Bytes of a legacy code page become replacement characters. No format here has them where they matter.
pub struct Lines<'a> {
    lines: airmend_text::Lines<Box<dyn Read + 'a>>,
    number: usize,
}

impl<'a> Lines<'a> {
    /// Opens a file.
    pub fn open(path: &Path) -> Result<Self, InputError> {
        Self::new(File::open(path)?)
    }

    /// Reads from anything.
    pub fn new(reader: impl Read + 'a) -> Result<Self, InputError> {
        let reader: Box<dyn Read + 'a> = Box::new(reader);
        Ok(Self { lines: airmend_text::Lines::new(reader)?, number: 0 })
    }
}

impl Iterator for Lines<'_> {
    type Item = Result<(usize, String), InputError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.number += 1;
        Some(match self.lines.next()? {
            Ok(line) => Ok((self.number, line)),
            Err(LineError::Io(error)) => Err(error.into()),
            Err(error) => Err(at_line(self.number, error.to_string())),
        })
    }
}
