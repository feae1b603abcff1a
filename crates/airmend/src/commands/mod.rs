//! What each command does.

pub mod bench;
pub mod configured;
#[cfg(feature = "sim")]
pub mod demo;
mod doctor;
#[cfg(feature = "sim")]
pub mod inspect;
#[cfg(feature = "sim")]
mod manual;
pub mod plan;
pub mod serve;
#[cfg(feature = "sim")]
pub mod sim;
pub mod status;

use crate::agents::Role;
use crate::cli::{Cli, Command};

pub fn run(Cli { command, json }: Cli) -> anyhow::Result<()> {
    match command {
        #[cfg(feature = "sim")]
        Command::Demo(options) => demo::run(&options, json),
        Command::Protect(options) => serve::agent(Role::Protect, &options, json),
        Command::Repair(options) => serve::agent(Role::Repair, &options, json),
        Command::Status(options) => status::run(&options, json),
        Command::Run(options) => configured::run(options, json),
        Command::Check(options) => configured::check(options, json),
        #[cfg(feature = "sim")]
        Command::Manual { folder } => manual::write(&folder),
        Command::Doctor => doctor::run(json),
        Command::Bench(options) => bench::run(&options, json),
        Command::Keygen => crate::options::key::generate()
            .and_then(|key| crate::output::show(json, &key, || format!("{key}\n"))),
        #[cfg(feature = "sim")]
        Command::Link(options) => {
            let link = crate::agents::LinkRelay::open(&options)?;
            let greeting = format!("linking {}, with {}", link.name(), options.channel.describe());
            serve::run(None, json, |engine| engine.add(Box::new(link)).map(|_| (vec![greeting], None)))
        }
        Command::Plan(options) => plan::run(&options, json),
        #[cfg(feature = "sim")]
        Command::Sim(options) => sim::run(&options, json),
        #[cfg(feature = "sim")]
        Command::Inspect(options) => inspect::run(&options, json),
    }
}
