//! Streams a text file in numbered lines, so that an error can name its line.

use std::fs::File;
use std::io::{BufReader, Bytes, Read};
use std::mem;
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::error::{InputError, at_line};

/// The longest line, in bytes of UTF-8. It bounds the memory that a file with no line endings takes.
const MAX_LINE: usize = 64 << 10;

/// A program has shown what it is within so many lines.
const OPENING_LINES: usize = 20;

/// The numbered lines of a file in UTF-8, or in UTF-16 with a byte-order mark. Any line ending will do.
pub struct Lines<'a> {
    utf8: Bytes<BufReader<Box<dyn Read + 'a>>>,
    number: usize,
    /// Whether the previous byte was a carriage return, so that a line feed now is part of that line ending.
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    /// Opens a file.
    pub fn open(path: &Path) -> Result<Self, InputError> {
        Ok(Self::new(File::open(path)?))
    }

    /// Whether one of a file's first lines is like this.
    pub(super) fn starts_with(path: &Path, is_like: fn(&str) -> bool) -> Result<bool, InputError> {
        Ok(Self::open(path)?.take(OPENING_LINES).flatten().any(|(_, line)| is_like(&line)))
    }

    /// Reads from anything.
    pub fn new(reader: impl Read + 'a) -> Self {
        let utf8: Box<dyn Read + 'a> = Box::new(DecodeReaderBytesBuilder::new().build(reader));
        Self { utf8: BufReader::new(utf8).bytes(), number: 0, after_carriage_return: false }
    }

    fn read_line(&mut self) -> Result<Option<Vec<u8>>, InputError> {
        let mut line = Vec::new();
        for byte in &mut self.utf8 {
            let byte = byte?;
            let after_carriage_return = mem::replace(&mut self.after_carriage_return, byte == b'\r');
            match byte {
                b'\n' if after_carriage_return => {}
                b'\n' | b'\r' => return Ok(Some(line)),
                _ if line.len() == MAX_LINE => {
                    return Err(at_line(self.number, format!("longer than the limit of {MAX_LINE} bytes")));
                }
                _ => line.push(byte),
            }
        }
        // The last line may lack an ending.
        Ok((!line.is_empty()).then_some(line))
    }
}

impl Iterator for Lines<'_> {
    type Item = Result<(usize, String), InputError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.number += 1;
        let line = self.read_line().transpose()?;
        Some(line.map(|line| (self.number, String::from_utf8_lossy(&line).into_owned())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines(bytes: &[u8]) -> Result<Vec<(usize, String)>, InputError> {
        Lines::new(bytes).collect()
    }

    #[test]
    fn each_line_ending_counts_once_and_the_last_line_needs_none() {
        let expected = [(1, "a".into()), (2, String::new()), (3, "b".into())];
        for ending in ["\n", "\r\n", "\r"] {
            assert_eq!(lines(["a", "", "b"].join(ending).as_bytes()).unwrap(), expected);
        }
    }

    #[test]
    fn a_line_may_reach_the_limit_and_not_pass_it() {
        let longest = "x".repeat(MAX_LINE);
        assert_eq!(lines(format!("{longest}\r\n").as_bytes()).unwrap(), [(1, longest.clone())]);
        let error = lines(format!("a\n{longest}x").as_bytes()).unwrap_err();
        assert_eq!(error.to_string(), "line 2: longer than the limit of 65536 bytes");
    }
}
