//! Writes the man pages and shell completions that a package installs.

use std::path::Path;

use anyhow::Context;
use clap::Command;
use clap_complete::Shell;

pub fn write(command: Command, folder: &Path) -> anyhow::Result<()> {
    write_all(command, folder).with_context(|| format!("cannot write to {}", folder.display()))
}

fn write_all(command: Command, folder: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(folder)?;
    clap_mangen::generate_to(command.clone(), folder)?;
    for shell in [Shell::Bash, Shell::Fish, Shell::Zsh] {
        clap_complete::generate_to(shell, &mut command.clone(), "airmend", folder)?;
    }
    Ok(())
}
