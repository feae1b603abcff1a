//! Runs agents until a signal ends them, then prints what they did.

use std::path::PathBuf;

use airmend_agent::{Address, EventLoop, Handle};
use clap::Args;
use tracing::{info, warn};

use super::supervised::{IfNotReady, Supervised, TEND_INTERVAL};
use crate::options::RoleOptions;
use crate::output::show;
use crate::signals::{Reload, Signals};
use crate::status::control::ControlSocket;
use crate::status::{Text, web};

/// The flags of a process that runs one agent.
#[derive(Args, Debug)]
pub struct AgentCommand<R: Args> {
    #[command(flatten)]
    pub role: R,

    #[command(flatten)]
    pub daemon: DaemonOptions,
}

/// The settings of a whole process, as against one agent.
#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Status")]
pub struct DaemonOptions {
    /// The socket for 'airmend status' [default: one in /run/airmend, or in the user's runtime folder]
    #[arg(long, value_name = "PATH")]
    pub control: Option<PathBuf>,

    /// Serve a live page and /metrics, read-only. A port alone, such as 9460, is on loopback; 0.0.0.0:9460 is for all
    #[arg(long, value_name = "ADDR", value_parser = loopback_by_default)]
    pub status: Option<Address>,
}

fn loopback_by_default(text: &str) -> Result<Address, &'static str> {
    let port = text.trim().trim_start_matches(':');
    if port.bytes().all(|byte| byte.is_ascii_digit()) {
        format!("127.0.0.1:{port}").parse()
    } else {
        text.parse()
    }
}

/// The agents that a command has added to the event loop.
pub struct Started {
    /// A line about each.
    pub summaries: Vec<String>,
    /// What SIGHUP does. Without this it ends the process, as the other signals do.
    pub reload: Option<Reload>,
}

pub fn agent(role: &RoleOptions, daemon: &DaemonOptions, json: bool) -> anyhow::Result<()> {
    run(Some(daemon), json, |event_loop| {
        // An interface's name on the command line is more likely mistyped than late.
        let if_not_ready =
            if role.attachment().iface.is_some() { IfNotReady::Fail } else { IfNotReady::Wait };
        let (mut agent, summary) = Supervised::start(role, if_not_ready, |agent| event_loop.add(agent))?;
        let handle = event_loop.handle();
        if agent.needs_tending() {
            std::thread::spawn(move || {
                while agent.needs_tending() && agent.tend(&handle).is_ok() {
                    std::thread::sleep(TEND_INTERVAL);
                }
            });
        }
        Ok(Started { summaries: summary.into_iter().collect(), reload: None })
    })
}

pub fn run(
    daemon: Option<&DaemonOptions>,
    json: bool,
    start: impl FnOnce(&mut EventLoop) -> anyhow::Result<Started>,
) -> anyhow::Result<()> {
    // Caught from before any rule is installed, so that each is removed again.
    let signals = Signals::catch()?;
    let mut event_loop = EventLoop::new()?;
    let handle = event_loop.handle();
    let Started { mut summaries, reload } = start(&mut event_loop)?;
    if let Some(address) = daemon.and_then(|daemon| daemon.status.as_ref()) {
        let address = web::open(address.resolve()?, handle.clone())?;
        summaries.push(format!("the status is at http://{address}"));
    }
    let _control = daemon.map(|daemon| open_control(daemon, handle.clone())).transpose()?;
    std::thread::spawn(move || signals.serve(&handle, reload));
    for summary in summaries {
        info!("{summary}");
    }
    let last = event_loop.run()?;
    show(json, &last, || Text(&last).to_string())
}

/// The stream matters more than its status, so only a socket that was asked for by name must open.
fn open_control(daemon: &DaemonOptions, handle: Handle) -> anyhow::Result<Option<ControlSocket>> {
    match ControlSocket::open(daemon.control.as_deref(), handle) {
        Err(error) if daemon.control.is_none() => {
            warn!("warning: 'airmend status' will not find this agent: {error:#}");
            Ok(None)
        }
        opened => opened.map(Some),
    }
}
