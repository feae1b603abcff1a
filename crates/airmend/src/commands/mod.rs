//! What each command does.

#[cfg(feature = "sim")]
pub mod demo;
#[cfg(feature = "sim")]
pub mod inspect;
pub mod plan;
mod serve;

use crate::agents::{ProtectRelay, RepairRelay};
use crate::cli::{Cli, Command};

pub fn run(Cli { command, json }: Cli) -> anyhow::Result<()> {
    match command {
        #[cfg(feature = "sim")]
        Command::Demo(options) => demo::run(&options, json),
        Command::Protect(options) => {
            let relay = ProtectRelay::open(&options)?;
            serve::run(relay.describe(), Box::new(relay), json)
        }
        Command::Repair(options) => {
            let relay = RepairRelay::open(&options)?;
            serve::run(relay.describe(), Box::new(relay), json)
        }
        #[cfg(feature = "sim")]
        Command::Link(options) => {
            let link = crate::agents::LinkRelay::open(&options)?;
            serve::run(
                format!("linking {}, with {}", link.name(), options.channel.describe()),
                Box::new(link),
                json,
            )
        }
        Command::Plan(options) => plan::run(&options, json),
        #[cfg(feature = "sim")]
        Command::Inspect(options) => inspect::run(&options, json),
    }
}
