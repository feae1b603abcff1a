//! Streams a file line by line, in bounded memory.

use std::io::{self, BufRead, BufReader, Read};

use crate::encoding::Encoding;

/// The longest line, in bytes of UTF-8.
pub const MAX_LINE: usize = 64 << 10;

const CARRIAGE_RETURN: u16 = b'\r' as u16;
const LINE_FEED: u16 = b'\n' as u16;

/// Why a line could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LineError {
    /// The reader failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The line is longer than [`MAX_LINE`].
    #[error("longer than the limit of {MAX_LINE} bytes")]
    TooLong,
}

/// The lines of a text file, without their endings.
#[derive(Debug)]
pub struct Lines<R> {
    bytes: io::Bytes<BufReader<R>>,
    encoding: Encoding,
    /// Whether the previous line ended in a carriage return, so that a line feed now is part of that ending.
    after_carriage_return: bool,
}

impl<R: Read> Lines<R> {
    /// Reads the start of the file, to tell its encoding.
    pub fn new(reader: R) -> io::Result<Self> {
        let mut reader = BufReader::new(reader);
        let encoding = Encoding::detect(reader.fill_buf()?);
        Ok(Self { bytes: reader.bytes(), encoding, after_carriage_return: false })
    }

    /// Finds the end of the line among the code units, and decodes it afterwards.
    fn read_line(&mut self) -> Result<Option<String>, LineError> {
        let unit_len = self.encoding.unit_len();
        let mut line = Vec::new();
        loop {
            let unit_start = line.len();
            for byte in self.bytes.by_ref().take(unit_len) {
                line.push(byte?);
            }
            if line.len() == unit_start {
                // The file ends. Its last line may lack an ending.
                let text = self.decode(&line)?;
                return Ok((!text.is_empty()).then_some(text));
            }

            let unit = self.encoding.unit(&line[unit_start..]);
            let after_carriage_return =
                std::mem::replace(&mut self.after_carriage_return, unit == CARRIAGE_RETURN);
            match unit {
                LINE_FEED if after_carriage_return => line.clear(),
                LINE_FEED | CARRIAGE_RETURN => return self.decode(&line[..unit_start]).map(Some),
                _ if line.len() > MAX_LINE * unit_len => return Err(LineError::TooLong),
                _ => {}
            }
        }
    }

    fn decode(&self, line: &[u8]) -> Result<String, LineError> {
        let text = self.encoding.decode(line);
        // A unit of UTF-16 may take three bytes in UTF-8.
        if self.encoding != Encoding::Utf8 && text.len() > MAX_LINE {
            return Err(LineError::TooLong);
        }
        Ok(text)
    }
}

impl<R: Read> Iterator for Lines<R> {
    type Item = Result<String, LineError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_line().transpose()
    }
}
