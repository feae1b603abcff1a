//! The `airmend` command: flags, the event loop and status. The protocol lives in `airmend-core`.
#![forbid(unsafe_code)]

mod agents;
mod cli;
mod commands;
mod engine;
mod html;
mod options;
mod output;
mod status;
mod usage;
mod wake;

use std::process::ExitCode;

use crate::usage::Usage;

fn main() -> ExitCode {
    match cli::parse().and_then(commands::run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::log(format_args!("{}", output::printable(&format!("{error:#}"))));
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    }
}
