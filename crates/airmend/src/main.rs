//! The `airmend` command: it parses flags, calls `airmend-agent` and `airmend-sim`, and prints.
#![forbid(unsafe_code)]

mod charts;
mod cli;
mod commands;
mod html;
mod logging;
mod options;
mod output;
mod progress;
mod secret;
mod signals;
mod status;
mod stderr_queue;
mod usage;

use std::process::ExitCode;

use crate::usage::Usage;

fn main() -> ExitCode {
    let code = match cli::parse().and_then(cli::run) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            logging::write_line(&format!("{error:#}"));
            ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
        }
    };
    stderr_queue::flush();
    code
}
