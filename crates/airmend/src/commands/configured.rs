//! `run` and `check`: several agents from one TOML file, which SIGHUP reads again.

use std::path::{Path, PathBuf};

use airmend_core::Config;
use anyhow::Context;
use clap::Args;
use serde_json::json;

use super::serve::{self, DaemonOptions, Reload};
use crate::agents::{self, ProtectOptions, Role};
use crate::engine::Remote;
use crate::options::settings::{Document, Entry, Place, Settings, is_setting};
use crate::options::{Address, Overrides};
use crate::output::{log, printable, show};
use crate::usage::Usage;

const MAX_AGENTS: usize = 256;

#[derive(Args, Debug)]
pub struct FileOptions {
    /// A TOML file with a [[protect]] or [[repair]] section for each agent. Its keys are their flags
    file: PathBuf,
}

/// All that an agent is made from, with the contents of the files that it names.
#[derive(Clone, PartialEq)]
struct Blueprint {
    role: Role,
    options: ProtectOptions,
    config: Config,
    overrides: Overrides,
    /// The ports that no other agent can have.
    ports: Vec<Address>,
}

struct Plan {
    daemon: DaemonOptions,
    /// The lines that it comes from.
    top: Settings,
    agents: Vec<(Blueprint, Place)>,
}

impl Blueprint {
    /// Reads the files and looks up the hosts that the settings name.
    fn read(role: Role, settings: &Settings) -> anyhow::Result<Self> {
        let options: ProtectOptions = settings.parse()?;
        let at = |key: &'static str| {
            move |error: anyhow::Error| match error.downcast::<Usage>() {
                Ok(usage) => settings.blame(usage),
                Err(error) => settings.blame_key(key, &format!("{error:#}")),
            }
        };
        let (config, overrides) =
            (options.base_config().map_err(at("key-file"))?, options.media.overrides().map_err(at("sdp"))?);
        let mut ports: Vec<_> = options.listen.iter().chain(&options.rtcp_listen).cloned().collect();
        options
            .rtcp_listen
            .iter()
            .try_for_each(|address| address.resolve().map(drop))
            .map_err(at("rtcp-listen"))?;
        if let Some((listen, to)) = options.listen.as_ref().zip(options.to.as_ref()) {
            let listen = listen.resolve().map_err(at("listen"))?;
            let to = to.destination(listen).map_err(at("to"))?;
            let far = if role == Role::Protect { to } else { listen };
            options.place(&mut config.clone(), far).map_err(|usage| settings.blame(usage))?;
            options.check_loop(role, listen, to).map_err(|usage| settings.blame(usage))?;
            if role == Role::Repair && !listen.ip().is_multicast() {
                ports.extend(options.second_ports(listen).map(Address::from));
            }
        }
        Ok(Self { role, options, config, overrides, ports })
    }

    /// Whether both want the same interface or port.
    fn clashes_with(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.options, &other.options);
        ours.iface.is_some() && (self.role, &ours.iface) == (other.role, &theirs.iface)
            || self.ports.iter().any(|ours| other.ports.iter().any(|theirs| ours.overlaps(theirs)))
    }
}

impl Plan {
    fn read(path: &Path) -> anyhow::Result<Self> {
        let plan = Self::parse(&Document::read(path)?, Blueprint::read)?;
        if let Some(Err(error)) = plan.daemon.status.as_ref().map(Address::resolve) {
            return Err(plan.top.blame_key("status", &format!("{error:#}")));
        }
        Ok(plan)
    }

    fn parse(
        document: &Document,
        draw: fn(Role, &Settings) -> anyhow::Result<Blueprint>,
    ) -> anyhow::Result<Self> {
        let (table, mut daemon, mut agents) =
            (document.parse()?, Settings::default(), Vec::<(Blueprint, Place)>::new());
        for entry in document.entries(&table) {
            let role = match entry.key {
                "protect" => Role::Protect,
                "repair" => Role::Repair,
                key if entry.is_section() => {
                    return Err(entry.place.error(format!(
                        "there is no section '{key}'; there are [[protect]] and [[repair]]"
                    )));
                }
                key if is_setting::<ProtectOptions>(key) => {
                    return Err(entry
                        .place
                        .error(format!("'{key}' belongs under a [[protect]] or a [[repair]]")));
                }
                _ => {
                    daemon.0.push(entry.setting()?);
                    continue;
                }
            };
            for (place, entries) in document.sections(&entry)? {
                anyhow::ensure!(!entries.is_empty(), place.error("an agent needs listen and to, or iface"));
                if let Some(Entry { key, place, .. }) =
                    entries.iter().find(|entry| is_setting::<DaemonOptions>(entry.key))
                {
                    return Err(place.error(format!("'{key}' belongs above the first section")));
                }
                let settings = Settings(entries.iter().map(Entry::setting).collect::<anyhow::Result<_>>()?);
                let blueprint = draw(role, &settings)?;
                if let Some((_, other)) = agents.iter().find(|(other, _)| other.clashes_with(&blueprint)) {
                    return Err(place
                        .error(format!("the agent on line {} has the same port or interface", other.line)));
                }
                anyhow::ensure!(
                    agents.len() < MAX_AGENTS,
                    place.error(format!("past the limit of {MAX_AGENTS} agents"))
                );
                agents.push((blueprint, place));
            }
        }
        Ok(Self { daemon: daemon.parse()?, top: daemon, agents })
    }
}

/// The agents that run, each with its index in the event loop.
struct Running(Vec<(Blueprint, usize)>);

impl Running {
    fn start(&mut self, blueprint: &Blueprint, remote: &Remote) -> anyhow::Result<()> {
        let (service, greeting) = agents::open(blueprint.role, &blueprint.options)?;
        self.0.push((
            blueprint.clone(),
            remote.call(|engine| engine.add(service)).context("the agent is stopping")??,
        ));
        log(format_args!("{greeting}"));
        Ok(())
    }

    /// Stops those that are not wanted. They are dropped here, as removing their rules would hold up the loop.
    fn keep_only(&mut self, is_wanted: impl Fn(&Blueprint) -> bool, remote: &Remote) {
        for (_, index) in self.0.extract_if(.., |(blueprint, _)| !is_wanted(blueprint)) {
            drop(remote.call(move |engine| engine.remove(index)));
        }
    }

    fn has(&self, blueprint: &Blueprint) -> bool {
        self.0.iter().any(|(running, _)| running == blueprint)
    }

    /// Changes what differs. If a new agent cannot start, the old ones come back.
    fn follow(&mut self, plan: &Plan, remote: &Remote) -> anyhow::Result<()> {
        let before: Vec<_> = self.0.iter().map(|(blueprint, _)| blueprint.clone()).collect();
        let is_planned = |blueprint: &Blueprint| plan.agents.iter().any(|(planned, _)| planned == blueprint);
        let mut new = plan.agents.iter().filter(|(blueprint, _)| !before.contains(blueprint));
        let started = new.try_for_each(|(blueprint, place)| {
            self.keep_only(|old| !old.clashes_with(blueprint), remote);
            let started = self.start(blueprint, remote).or_else(|_| {
                // It may want a second port that an agent on its way out still has.
                self.keep_only(is_planned, remote);
                self.start(blueprint, remote)
            });
            started.map_err(|error| place.error(format!("{error:#}")))
        });
        if started.is_ok() {
            self.keep_only(is_planned, remote);
        } else {
            self.keep_only(|blueprint| before.contains(blueprint), remote);
            for blueprint in &before {
                if !self.has(blueprint)
                    && let Err(error) = self.start(blueprint, remote)
                {
                    log(format_args!("an old agent cannot start again: {error:#}"));
                }
            }
        }
        started
    }
}

pub fn run(FileOptions { file }: FileOptions, json: bool) -> anyhow::Result<()> {
    let Plan { daemon, agents, .. } = Plan::read(&file)?;
    serve::run(Some(&daemon.clone()), json, |engine| {
        let (mut running, mut greetings) = (Running(Vec::new()), Vec::new());
        for (blueprint, place) in agents {
            let (service, greeting) = agents::open(blueprint.role, &blueprint.options)
                .map_err(|error| place.error(format!("{error:#}")))?;
            running.0.push((blueprint, engine.add(service)?));
            greetings.push(greeting);
        }
        greetings.extend(
            greetings
                .is_empty()
                .then(|| format!("{} has no agents; add some, and send SIGHUP", file.display())),
        );
        let reload: Reload = Box::new(move |remote| {
            match Plan::read(&file)
                .and_then(|plan| running.follow(&plan, remote).map(|()| plan.daemon == daemon))
            {
                Ok(true) => log(format_args!("reloaded")),
                Ok(false) => log(format_args!("reloaded; status and control change only at a restart")),
                Err(error) => {
                    log(format_args!("{}; the old settings stay", printable(&format!("{error:#}"))))
                }
            }
        });
        Ok((greetings, Some(reload)))
    })
}

pub fn check(FileOptions { file }: FileOptions, json: bool) -> anyhow::Result<()> {
    let agents = Plan::read(&file)?.agents;
    for (blueprint, place) in &agents {
        let idle = blueprint.options.idle_flags(blueprint.role == Role::Protect);
        idle.into_iter().for_each(|warning| log(format_args!("warning: {}", place.error(warning))));
    }
    show(json, &json!({"agents": agents.len()}), || {
        format!("{} is sound; agents: {}\n", file.display(), agents.len())
    })
}

/// As [`check`], but it opens no file that the document names, and looks up no host.
#[cfg(fuzzing)]
pub fn fuzz(document: &Document) -> anyhow::Result<()> {
    let draw = |role, settings: &Settings| {
        let options: ProtectOptions = settings.parse()?;
        let config = crate::try_agent(&options).map_err(|usage| settings.blame(usage))?;
        let ports = options.listen.iter().cloned().collect();
        Ok(Blueprint { role, options, config, overrides: Overrides::default(), ports })
    };
    Plan::parse(document, draw).map(|plan| assert!(plan.agents.len() <= MAX_AGENTS))
}
