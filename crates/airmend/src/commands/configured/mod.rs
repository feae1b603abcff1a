//! `run` and `check`: several agents from one TOML file, which SIGHUP reads again.

pub mod file;
mod reload;

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use serde_json::json;
use tracing::{info, warn};

use self::file::{ConfigFile, Section};
use self::reload::RunningAgents;
use super::serve::{self, DaemonOptions, Started};
use super::supervised::{IfNotReady, Supervised, TEND_INTERVAL};
use crate::output::show;
use crate::signals::{HOW_TO_RELOAD, Reload};

#[derive(Args, Debug)]
pub struct FileOptions {
    /// A TOML file with a [[protect]] or [[repair]] section for each agent. Its keys are their flags
    file: PathBuf,
}

pub fn run(FileOptions { file }: FileOptions, json: bool) -> anyhow::Result<()> {
    let ConfigFile { daemon, sections, .. } = ConfigFile::read_leniently(&file)?;
    serve::run(Some(&daemon.clone()), json, |event_loop| {
        let mut running = RunningAgents::new(event_loop.handle());
        let mut summaries = Vec::new();
        for Section { spec, place } in sections {
            let (agent, summary) =
                Supervised::start(&spec.options, IfNotReady::Wait, |agent| event_loop.add(agent))
                    .map_err(|error| place.error(format!("{error:#}")))?;
            running.push(spec, agent);
            summaries.extend(summary);
        }
        if running.is_empty() {
            summaries.push(format!("{} has no agents; add some, and {HOW_TO_RELOAD}", file.display()));
        }
        let (ask_for_reload, reloads) = mpsc::channel();
        let reload = Reload { file: file.clone(), requests: ask_for_reload };
        std::thread::spawn(move || supervise(&file, &daemon, running, &reloads));
        Ok(Started { summaries, reload: Some(reload) })
    })
}

fn supervise(path: &Path, daemon: &DaemonOptions, mut running: RunningAgents, reloads: &mpsc::Receiver<()>) {
    loop {
        match reloads.recv_timeout(if running.needs_tending() { TEND_INTERVAL } else { Duration::MAX }) {
            Ok(()) => {
                if let Err(error) = reload(path, daemon, &mut running) {
                    warn!("{error:#}; the old settings stay");
                }
            }
            Err(RecvTimeoutError::Timeout) => running.tend(),
            Err(RecvTimeoutError::Disconnected) => return,
        }
    }
}

fn reload(path: &Path, daemon: &DaemonOptions, running: &mut RunningAgents) -> anyhow::Result<()> {
    let file = ConfigFile::read_leniently(path)?;
    // An editor empties a file before it writes it.
    ensure!(
        !file.sections.is_empty() || running.is_empty(),
        "{} has no agents, as if half saved; to stop them all, stop the service",
        path.display()
    );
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
