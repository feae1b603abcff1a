//! Reads a small file that a person wrote.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// Far more than any configuration, key or session description, and little enough for a router's memory.
const MAX_BYTES: u64 = 1 << 20;

/// The text of a file in UTF-8, or in UTF-16 with a byte-order mark, with `\n` line endings. An error names the file.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display())))?;
    if bytes.len() as u64 > MAX_BYTES {
        let cause = format!("{} is past the limit of 1 MiB", path.display());
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, cause));
    }
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> io::Result<String> {
        let file = tempfile::NamedTempFile::new()?;
        std::fs::write(&file, bytes)?;
        read_text(file.path())
    }

    #[test]
    fn each_encoding_and_line_ending_gives_the_same_text() {
        let expected = "# камера 🎥\n\nsize = 12\n";
        for ending in ["\n", "\r\n", "\r"] {
            let plain = expected.replace('\n', ending);
            let marked = format!("\u{feff}{plain}");
            let utf16 = |unit: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(unit).collect::<Vec<_>>();
            for file in
                [plain.as_bytes(), marked.as_bytes(), &utf16(u16::to_le_bytes), &utf16(u16::to_be_bytes)]
            {
                assert_eq!(read(file).unwrap(), expected, "{file:?}");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_spoils_only_its_own_characters() {
        assert_eq!(read(b"# cam\xe9ra\nport = 1").unwrap(), "# cam\u{fffd}ra\nport = 1");
    }

    #[test]
    fn a_file_may_reach_the_limit_and_not_pass_it() {
        let limit = MAX_BYTES as usize;
        assert_eq!(read(&vec![b'#'; limit]).unwrap().len(), limit);
        assert_eq!(read(&vec![b'#'; limit + 1]).unwrap_err().kind(), io::ErrorKind::FileTooLarge);
    }
}
