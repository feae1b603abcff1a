//! Reads a small file that a person wrote, however their editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail};

/// Far more than any configuration, key or session description, and little enough for a router's memory.
const MAX_BYTES: u64 = 1 << 20;

/// The text, with `\n` line endings and no byte-order mark. It may be in UTF-8 or UTF-16.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {}", path.display()))?;
    if bytes.len() as u64 > MAX_BYTES {
        bail!("{} is past the limit of 1 MiB", path.display());
    }
    Ok(airmend_text::decode(&bytes))
}
