//! Keys in files: 64 hexadecimal digits.

use std::path::Path;

use airmend_core::Key;

use super::text_file::read_text;
use crate::error::Error;

/// Reads a key that `airmend keygen` has made. It logs a warning if every user can read the file.
pub fn read_key(path: &Path) -> Result<Key, Error> {
    // The message never quotes the file, which may hold a real key with one digit wrong.
    let wrong = || {
        Error::Host(format!(
            "{} must hold 64 hexadecimal digits; make one with: airmend keygen",
            path.display()
        ))
    };
    let digits = read_text(path)
        .map_err(|error| Error::Host(error.to_string()))?
        .trim()
        .chars()
        .map(|digit| digit.to_digit(16).map(|value| value as u8))
        .collect::<Option<Vec<_>>>();
    let digits: [u8; 64] = digits.ok_or_else(wrong)?.try_into().map_err(|_| wrong())?;
    #[cfg(unix)]
    if path.metadata().is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o004 != 0) {
        tracing::warn!("warning: everyone can read the key; run: chmod o-r {}", path.display());
    }
    Ok(std::array::from_fn(|index| digits[2 * index] << 4 | digits[2 * index + 1]).into())
}
