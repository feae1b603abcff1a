//! Today's binary against the last release. What must be kept is read from the released binary as the tests run.
//!
//! `tools/build-release.sh` builds the release, and `AIRMEND_RELEASE` names its folder.

mod files;
mod flags;
mod output;
mod wire;

use std::path::{Path, PathBuf};

use crate::harness::*;

struct Release {
    /// The binary's path.
    program: String,
    source: PathBuf,
}

impl Release {
    fn find() -> Option<Self> {
        let folder = std::env::var_os("AIRMEND_RELEASE").map(PathBuf::from);
        if !can_run(folder.is_some(), "AIRMEND_RELEASE=$(tools/build-release.sh)") {
            return None;
        }
        let folder = folder?;
        Some(Self { program: folder.join("airmend").display().to_string(), source: folder.join("source") })
    }
}

/// Runs a command that may fail, and returns its error message if it does.
fn attempt(folder: &Path, program: &str, arguments: &str) -> Result<(), String> {
    let output = command(&format!("{program} {arguments}")).current_dir(folder).output().unwrap();
    if output.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&output.stderr).into()) }
}
