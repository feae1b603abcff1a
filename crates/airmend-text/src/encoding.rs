//! Tells the encoding of a file from its first bytes, and decodes it.

const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// Files that were joined have a byte-order mark in the middle, and DOS ends a file with control-Z.
const IGNORED: [char; 2] = ['\u{feff}', '\u{1a}'];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Encoding {
    Utf8,
    Utf16Le,
    Utf16Be,
}

impl Encoding {
    /// The encoding of a file that is known to be text.
    pub fn detect(head: &[u8]) -> Self {
        // UTF-8 text has no zero bytes, so one beside the first character is enough to go by.
        Self::evident(head).unwrap_or(match head {
            [1..=0xff, 0, ..] => Self::Utf16Le,
            [0, 1..=0xff, ..] => Self::Utf16Be,
            _ => Self::Utf8,
        })
    }

    /// The encoding that a byte-order mark names, or UTF-16 if nine characters in ten then read as Latin-1.
    fn evident(head: &[u8]) -> Option<Self> {
        match head {
            [0xff, 0xfe, ..] => return Some(Self::Utf16Le),
            [0xfe, 0xff, ..] => return Some(Self::Utf16Be),
            _ if head.starts_with(UTF8_BOM) => return Some(Self::Utf8),
            _ => {}
        }
        let (units, _) = head.as_chunks::<2>();
        [Self::Utf16Le, Self::Utf16Be].into_iter().find(|encoding| {
            let latin = units.iter().filter(|unit| matches!(encoding.unit(*unit), 0x09..=0xff)).count();
            10 * latin > 9 * units.len()
        })
    }

    /// The bytes in one code unit.
    pub fn unit_len(self) -> usize {
        match self {
            Self::Utf8 => 1,
            Self::Utf16Le | Self::Utf16Be => 2,
        }
    }

    /// The value of a code unit. One that the end of the file cuts short is the replacement character.
    pub fn unit(self, bytes: &[u8]) -> u16 {
        match (self, bytes) {
            (Self::Utf8, &[byte]) => byte.into(),
            (Self::Utf16Le, &[low, high]) | (Self::Utf16Be, &[high, low]) => u16::from_be_bytes([high, low]),
            _ => char::REPLACEMENT_CHARACTER as u16,
        }
    }

    pub fn decode(self, bytes: &[u8]) -> String {
        if self == Self::Utf8 {
            return String::from_utf8_lossy(bytes).replace(IGNORED, "");
        }
        let units: Vec<u16> = bytes.chunks(2).map(|unit| self.unit(unit)).collect();
        String::from_utf16_lossy(&units).replace(IGNORED, "")
    }
}

/// The text of a whole file, with `\n` line endings and no byte-order mark.
pub fn decode(bytes: &[u8]) -> String {
    let encoding = Encoding::detect(bytes);
    // A tool that knows nothing of UTF-16 may have appended a one-byte line ending.
    let whole_units = bytes.len() - bytes.len() % encoding.unit_len();
    encoding.decode(&bytes[..whole_units]).replace("\r\n", "\n").replace('\r', "\n")
}

/// Whether a file that starts with these bytes is text: its encoding shows, or under 2% are control codes.
pub fn is_text(head: &[u8]) -> bool {
    // White space and control-Z are the control codes that text does have.
    let control_codes = head.iter().filter(|byte| matches!(byte, 0..=8 | 14..=25 | 27..=31)).count();
    Encoding::evident(head).is_some() || 50 * control_codes < head.len()
}
