//! `status`: what the running agents are doing.

use std::path::PathBuf;
use std::time::Duration;

use airmend_agent::status::{History, Snapshot};
use anyhow::bail;
use clap::Args;

use crate::output::{is_terminal, print, show};
use crate::status::Text;
use crate::status::control::{Request, find_agents, query};

#[derive(Args, Debug)]
pub struct StatusOptions {
    /// The control socket of one agent [default: all of this user's agents]
    #[arg(long, value_name = "PATH")]
    control: Option<PathBuf>,

    /// Show it again each second. With --json, one value to a line
    #[arg(long, conflicts_with_all = ["on", "off"])]
    watch: bool,

    /// Show what has happened: silences, freezes, dips, failovers, orders to the encoder, and peers
    #[arg(long, conflicts_with = "watch")]
    history: bool,

    /// Have protect take up this flow, given by its name or by one of its two addresses
    #[arg(long, value_name = "FLOW")]
    on: Option<String>,

    /// Have protect leave this flow alone
    #[arg(long, value_name = "FLOW", conflicts_with = "on")]
    off: Option<String>,
}

pub fn run(options: &StatusOptions, json: bool) -> anyhow::Result<()> {
    if !options.watch {
        let (snapshot, history) = gather(options)?;
        if options.history {
            return show(json, &history, || Text(&history).to_string());
        }
        return show(json, &snapshot, || Text(&snapshot).to_string());
    }
    loop {
        let text = match gather(options).map(|(snapshot, _)| snapshot) {
            Ok(snapshot) if json => serde_json::to_string(&snapshot)? + "\n",
            Ok(snapshot) => Text(&snapshot).to_string(),
            Err(error) if json => serde_json::json!({"error": format!("{error:#}")}).to_string() + "\n",
            Err(error) => format!("{error:#}\n"),
        };
        let front = if json {
            ""
        } else if is_terminal() {
            "\x1b[H\x1b[2J"
        } else {
            "\n"
        };
        if !print(&format!("{front}{text}"))? {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs(1));
    }
}

fn gather(options: &StatusOptions) -> anyhow::Result<(Snapshot, History)> {
    let switch =
        options.on.clone().map(|flow| (flow, true)).or(options.off.clone().map(|flow| (flow, false)));
    let request = Request { switch, history: options.history };
    let mut history = History::default();
    let mut snapshots = Vec::new();
    let mut switched = 0;
    for path in options.control.clone().map_or_else(find_agents, |path| vec![path]) {
        match query(&path, &request) {
            Ok(response) => {
                switched += response.switched;
                snapshots.push(response.snapshot);
                history = history.merge(response.history);
            }
            Err(error) if options.control.is_some() => return Err(error),
            Err(error) => tracing::warn!("warning: {error:#}"),
        }
    }
    match (snapshots.into_iter().reduce(Snapshot::merge), request.switch) {
        (None, _) => bail!("no agent is running as this user; for the service, use sudo"),
        (Some(all), Some((flow, false)))
            if switched == 0
                && all.flows.iter().any(|known| known.role == "protect" && known.is_named(&flow)) =>
        {
            bail!("the flow '{flow}' is encrypted, and so cannot be switched off")
        }
        (_, Some((flow, _))) if switched == 0 => {
            bail!("no protect agent has the flow '{flow}'; 'airmend status' lists them")
        }
        (Some(all), _) => Ok((all, history)),
    }
}
