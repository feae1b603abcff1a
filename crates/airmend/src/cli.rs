//! The command line.

use clap::error::ErrorKind;
use clap::{Args, Parser, Subcommand};

use crate::agents::ProtectOptions;
use crate::commands;
use crate::usage::{Usage, one_line};

/// Keeps live video whole over Wi-Fi, with no change to the camera or the player.
#[derive(Debug, Parser)]
#[command(name = "airmend", version, after_help = "To see it work: airmend demo")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,

    /// Write the result as one JSON value
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Send a stream through a lossy link on this machine, with and without repair
    #[cfg(feature = "sim")]
    Demo(commands::demo::DemoOptions),
    /// Add repair beside a stream. Run it near the sending radio
    Protect(AgentCommand),
    /// Rebuild what the link lost. Run it near the player
    #[command(mut_args = ProtectOptions::hide_from_repair)]
    Repair(AgentCommand),
    /// Run the agents in a file. SIGHUP reads it again
    Run(commands::configured::FileOptions),
    /// Find the mistakes in such a file
    Check(commands::configured::FileOptions),
    /// Be a bad Wi-Fi link between two ports
    #[cfg(feature = "sim")]
    Link(crate::agents::LinkOptions),
    /// Work out how much repair a loss rate needs
    Plan(commands::plan::PlanOptions),
    /// Compare policies on a simulated WLAN
    #[cfg(feature = "sim")]
    Sim(commands::sim::SimOptions),
    /// Show the flows and frames in a capture, a video or a trace
    #[cfg(feature = "sim")]
    Inspect(commands::inspect::InspectOptions),
    /// Show what the running agents are doing, or switch a flow on or off
    Status(commands::status::StatusOptions),
    /// Say what this host supports, and how to fix what it lacks
    Doctor,
    /// Measure how fast this host codes, and the bit rate that it could protect
    Bench(commands::bench::BenchOptions),
    /// Print a new key for --key-file
    Keygen,
    /// Write the man pages and shell completions to a folder
    #[cfg(feature = "sim")]
    #[command(hide = true)]
    Manual { folder: std::path::PathBuf },
}

#[derive(Args, Debug)]
pub struct AgentCommand {
    #[command(flatten)]
    pub agent: ProtectOptions,

    #[command(flatten)]
    pub daemon: commands::serve::DaemonOptions,
}

pub fn parse() -> anyhow::Result<Cli> {
    Cli::try_parse().map_err(|error| match error.kind() {
        ErrorKind::DisplayHelp
        | ErrorKind::DisplayVersion
        | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => error.exit(),
        _ => Usage(format!("{}; see --help", one_line(&error))).into(),
    })
}
