//! Has the linker put the code that a relay runs in one place.
//!
//! Linux maps a program 64 KiB or more at a time. A relay runs a quarter of this one, and with that quarter spread evenly,
//! nearly all of it would be resident.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// `tools/layout.py` writes it.
const SCRIPT: &str = "layout.ld";

fn main() {
    println!("cargo::rerun-if-changed={SCRIPT}");
    if variable("CARGO_CFG_TARGET_OS") != "linux" || variable("PROFILE") != "release" {
        return;
    }
    // Cargo keeps the flag, and corrects only paths in this folder if the checkout moves.
    let folder = PathBuf::from(variable("OUT_DIR"));
    let flag = format!("-T{}", folder.join(SCRIPT).display());
    if fs::copy(SCRIPT, folder.join(SCRIPT)).is_ok() && links_with(&flag, &folder) {
        println!("cargo::rustc-link-arg-bins={flag}");
    }
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

/// Whether an empty program links with this flag. LLD and GNU ld can add a script to their own; gold and mold cannot.
fn links_with(flag: &str, folder: &Path) -> bool {
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.current_dir(folder).args(["empty.rs", "--target", &variable("TARGET")]);
    rustc.args(variable("CARGO_ENCODED_RUSTFLAGS").split('\x1f').filter(|flag| !flag.is_empty()));
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    rustc.arg(format!("-Clink-arg={flag}"));
    fs::write(folder.join("empty.rs"), "fn main() {}").is_ok()
        && rustc.output().is_ok_and(|output| output.status.success())
}
