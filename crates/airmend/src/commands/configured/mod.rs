//! `run` and `check`: several agents from one TOML file, which SIGHUP reads again.

pub mod file;
mod reload;

use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;
use tracing::{info, warn};

use self::file::{ConfigFile, Section};
use self::reload::RunningAgents;
use super::serve::{self, DaemonOptions, Started};
use crate::output::show;

#[derive(Args, Debug)]
pub struct FileOptions {
    /// A TOML file with a [[protect]] or [[repair]] section for each agent. Its keys are their flags
    file: PathBuf,
}

pub fn run(FileOptions { file }: FileOptions, json: bool) -> anyhow::Result<()> {
    let ConfigFile { daemon, sections, .. } = ConfigFile::read(&file)?;
    serve::run(Some(&daemon.clone()), json, |event_loop| {
        let mut running = RunningAgents::new(event_loop.handle());
        let mut summaries = Vec::new();
        for Section { spec, place } in sections {
            let (agent, summary) = spec.options.open().map_err(|error| place.error(format!("{error:#}")))?;
            running.push(spec, event_loop.add(agent)?);
            summaries.push(summary);
        }
        if summaries.is_empty() {
            summaries.push(format!("{} has no agents; add some, and send SIGHUP", file.display()));
        }
        let reload = move || {
            if let Err(error) = reload(&file, &daemon, &mut running) {
                warn!("{error:#}; the old settings stay");
            }
        };
        Ok(Started { summaries, reload: Some(Box::new(reload)) })
    })
}

fn reload(path: &Path, daemon: &DaemonOptions, running: &mut RunningAgents) -> anyhow::Result<()> {
    let file = ConfigFile::read(path)?;
    running.apply(&file.sections)?;
    if file.daemon == *daemon {
        info!("reloaded");
    } else {
        warn!("reloaded; status and control change only at a restart");
    }
    Ok(())
}

pub fn check(FileOptions { file }: FileOptions, json: bool) -> anyhow::Result<()> {
    let sections = ConfigFile::read(&file)?.sections;
    for Section { spec, place } in &sections {
        if let Some(warning) = spec.options.warning() {
            warn!("warning: {}", place.error(warning));
        }
    }
    let agents = sections.len();
    show(json, &json!({"agents": agents}), || format!("{} is sound; agents: {agents}\n", file.display()))
}
