//! The command line, and the command that each word leads to.

use clap::error::ErrorKind;
use clap::{Parser, Subcommand};

use crate::commands;
use crate::commands::serve::AgentCommand;
use crate::logging::LogOptions;
use crate::options::{ProtectOptions, RepairOptions, RoleOptions};
use crate::usage::{Usage, one_line};

/// Keeps live video whole over Wi-Fi, with no change to the camera or the player.
#[derive(Debug, Parser)]
#[command(
    name = "airmend",
    version,
    after_help = "To see it work: airmend demo. To try your own link: airmend probe"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,

    /// Write the result as one JSON value
    #[arg(long, global = true)]
    pub json: bool,

    #[command(flatten)]
    log: LogOptions,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Send a stream through a lossy link on this machine, with and without repair
    #[cfg(feature = "sim")]
    Demo(Box<commands::demo::DemoOptions>),
    /// Measure a real link, and say whether airmend would help on it. Run it at both ends
    Probe(Box<commands::probe::ProbeOptions>),
    /// Add FEC and retransmissions beside a stream. Run it near the sending radio
    Protect(AgentCommand<Box<ProtectOptions>>),
    /// Recover what the link lost. Run it near the player
    Repair(AgentCommand<Box<RepairOptions>>),
    /// Run the agents in a file. SIGHUP reads it again, and on Windows so does saving it
    Run(commands::configured::FileOptions),
    /// Find the mistakes in such a file
    Check(commands::configured::FileOptions),
    /// Be a bad Wi-Fi link between two ports
    #[cfg(feature = "sim")]
    Link(Box<commands::link::LinkOptions>),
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

pub fn parse() -> anyhow::Result<Cli> {
    Cli::try_parse().map_err(|error| match error.kind() {
        ErrorKind::DisplayHelp
        | ErrorKind::DisplayVersion
        | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => error.exit(),
        _ => Usage(format!("{}; see --help", one_line(&error))).into(),
    })
}

pub fn run(Cli { command, json, log }: Cli) -> anyhow::Result<()> {
    let muted = match command {
        // Its agents' remarks on their flows would only distract from its result.
        #[cfg(feature = "sim")]
        Command::Demo(_) => Some(airmend_agent::FLOW_LOG_TARGET),
        _ => None,
    };
    log.install(muted, matches!(command, Command::Protect(_) | Command::Repair(_) | Command::Run(_)));
    match command {
        #[cfg(feature = "sim")]
        Command::Demo(options) => commands::demo::run(&options, json),
        Command::Protect(AgentCommand { role, daemon }) => {
            commands::serve::agent(&RoleOptions::Protect(role), &daemon, json)
        }
        Command::Repair(AgentCommand { role, daemon }) => {
            commands::serve::agent(&RoleOptions::Repair(role), &daemon, json)
        }
        Command::Probe(options) => commands::probe::run(&options, json),
        Command::Run(options) => commands::configured::run(options, json),
        Command::Check(options) => commands::configured::check(options, json),
        #[cfg(feature = "sim")]
        Command::Link(options) => commands::link::run(&options, json),
        Command::Plan(options) => commands::plan::run(&options, json),
        #[cfg(feature = "sim")]
        Command::Sim(options) => commands::sim::run(&options, json),
        #[cfg(feature = "sim")]
        Command::Inspect(options) => commands::inspect::run(&options, json),
        Command::Status(options) => commands::status::run(&options, json),
        Command::Doctor => commands::doctor::run(json),
        Command::Bench(options) => commands::bench::run(&options, json),
        Command::Keygen => commands::keygen::run(json),
        #[cfg(feature = "sim")]
        Command::Manual { folder } => {
            commands::manual::write(<Cli as clap::CommandFactory>::command(), &folder)
        }
    }
}
