//! Keys in files: 64 hexadecimal digits.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use airmend_core::Key;
use anyhow::anyhow;

use super::text_file::read_text;

pub fn generate() -> anyhow::Result<String> {
    let mut secret = [0; 32];
    getrandom::fill(&mut secret).map_err(|error| anyhow!("the system has no randomness to give: {error}"))?;
    Ok(secret.iter().map(|byte| format!("{byte:02x}")).collect())
}

pub fn read(path: &Path) -> anyhow::Result<Key> {
    // The message never quotes the file, which may hold a real key with one digit wrong.
    let wrong =
        || anyhow!("{} must hold 64 hexadecimal digits; make one with: airmend keygen", path.display());
    let digits = read_text(path)?
        .trim()
        .chars()
        .map(|digit| digit.to_digit(16).map(|value| value as u8))
        .collect::<Option<Vec<_>>>();
    let digits: [u8; 64] = digits.ok_or_else(wrong)?.try_into().map_err(|_| wrong())?;
    if path.metadata()?.permissions().mode() & 0o004 != 0 {
        tracing::warn!("warning: everyone can read the key; run: chmod o-r {}", path.display());
    }
    Ok(std::array::from_fn(|index| digits[2 * index] << 4 | digits[2 * index + 1]).into())
}
