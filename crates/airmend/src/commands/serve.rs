//! Runs services until a signal ends them, then prints what they did.

use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::agents::{self, Role};
use crate::cli::AgentCommand;
use crate::engine::{Engine, Remote};
use crate::options::Address;
use crate::output::{log, show};
use crate::status::control::ControlSocket;
use crate::status::web;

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

/// What SIGHUP does. Without one it ends the process, as the other signals do.
pub type Reload = Box<dyn FnMut(&Remote) + Send>;

pub fn agent(role: Role, command: &AgentCommand, json: bool) -> anyhow::Result<()> {
    run(Some(&command.daemon), json, |engine| {
        let (service, greeting) = agents::open(role, &command.agent)?;
        engine.add(service).map(|_| (vec![greeting], None))
    })
}

/// `set_up` adds the services, and returns a line about each.
pub fn run(
    daemon: Option<&DaemonOptions>,
    json: bool,
    set_up: impl FnOnce(&mut Engine) -> anyhow::Result<(Vec<String>, Option<Reload>)>,
) -> anyhow::Result<()> {
    // Caught from before any rule is installed, so that each is removed again.
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP]).context("cannot catch signals")?;
    let mut engine = Engine::new()?;
    let (mut greetings, mut reload) = set_up(&mut engine)?;
    if let Some(address) = daemon.and_then(|daemon| daemon.status.as_ref()) {
        greetings
            .push(format!("the status is at http://{}", web::open(address.resolve()?, engine.remote())?));
    }
    let _control = daemon.map(|daemon| open_control(daemon, &engine)).transpose()?;
    let remote = engine.remote();
    std::thread::spawn(move || {
        for signal in signals.forever() {
            match &mut reload {
                Some(reload) if signal == SIGHUP => reload(&remote),
                _ => remote.stop(),
            }
        }
    });
    greetings.iter().for_each(|greeting| log(format_args!("{greeting}")));
    let summary = engine.run()?;
    show(json, &summary, || summary.to_string())
}

/// The stream matters more than its status, so only a socket that was asked for by name must open.
fn open_control(daemon: &DaemonOptions, engine: &Engine) -> anyhow::Result<Option<ControlSocket>> {
    match ControlSocket::open(daemon.control.as_deref(), engine.remote()) {
        Err(error) if daemon.control.is_none() => {
            log(format_args!("warning: 'airmend status' will not find this agent: {error:#}"));
            Ok(None)
        }
        opened => opened.map(Some),
    }
}
