//! Writes the man pages and shell completions that a package installs.

use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::Cli;

pub fn write(folder: &Path) -> anyhow::Result<()> {
    write_all(folder).with_context(|| format!("cannot write to {}", folder.display()))
}

fn write_all(folder: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(folder)?;
    clap_mangen::generate_to(Cli::command(), folder)?;
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut Cli::command(), "airmend", folder)?;
    }
    Ok(())
}
