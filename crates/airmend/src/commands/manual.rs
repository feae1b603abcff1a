//! Writes the man pages and shell completions that a package installs.

use std::path::Path;

use anyhow::Context;
use clap::CommandFactory;
use clap_complete::Shell;

use crate::cli::Cli;

pub fn write(folder: &Path) -> anyhow::Result<()> {
    let write = || {
        std::fs::create_dir_all(folder)?;
        clap_mangen::generate_to(Cli::command(), folder)?;
        let mut shells = [Shell::Bash, Shell::Fish, Shell::Zsh].into_iter();
        shells.try_for_each(|shell| {
            clap_complete::generate_to(shell, &mut Cli::command(), "airmend", folder).map(drop)
        })
    };
    write().with_context(|| format!("cannot write to {}", folder.display()))
}
