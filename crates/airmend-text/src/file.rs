//! Reads a small file that a person wrote, however their editor saved it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::encoding::decode;

/// Far more than any configuration, key or session description, and little enough for a router's memory.
const MAX_BYTES: u64 = 1 << 20;

/// A small file's text, with `\n` line endings and no byte-order mark. An error names the file.
pub fn read_text(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| io::Error::new(error.kind(), format!("cannot read {}: {error}", path.display())))?;
    if bytes.len() as u64 > MAX_BYTES {
        let cause = format!("{} is past the limit of 1 MiB", path.display());
        return Err(io::Error::new(io::ErrorKind::FileTooLarge, cause));
    }
    Ok(decode(&bytes))
}
