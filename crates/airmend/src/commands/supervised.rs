//! Keeps an agent open as the host changes: it waits for the network, and follows names and a group's interface.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use airmend_agent::{Address, Agent, AgentId, Attachment, Error, Handle};
use airmend_net::{Multicast, Route};
use tracing::{info, warn};

use crate::options::RoleOptions;

/// How often [`Supervised::tend`] is wanted.
pub const TEND_INTERVAL: Duration = Duration::from_secs(1);

/// A name that has resolved is looked up again this often.
const LOOKUP_INTERVAL: Duration = Duration::from_secs(5);

/// What a relay's sockets were opened for. When it changes, they are opened again.
#[derive(PartialEq)]
struct Binding {
    attachment: Attachment,
    /// Where each further path leads, if its host has been found.
    paths: Vec<Option<SocketAddr>>,
    /// The index of the interface of each group. One that is made anew has another, and has forgotten its members.
    group_interfaces: Vec<u32>,
    /// The address that our packets to a group come from, which is part of the flow's name.
    group_source: Option<IpAddr>,
}

enum State {
    Open { binding: Binding, looked_up: Instant },
    Waiting { cause: String },
}

/// An agent in an event loop, or what stands in for it until it can open.
pub struct Supervised {
    options: RoleOptions,
    id: Option<AgentId>,
    state: State,
}

/// What to do if the network lacks something that the agent needs.
#[derive(Clone, Copy, PartialEq)]
pub enum IfNotReady {
    Wait,
    Fail,
}

impl Supervised {
    /// Opens an agent and has `add` start it. Returns a line that says what it does, unless it waits.
    pub fn start(
        options: &RoleOptions,
        if_not_ready: IfNotReady,
        add: impl FnOnce(Agent) -> Result<AgentId, Error>,
    ) -> anyhow::Result<(Self, Option<String>)> {
        let (agent, state, summary) = match open(options) {
            Ok((agent, state, summary)) => (agent, state, Some(summary)),
            Err(error) if if_not_ready == IfNotReady::Wait && may_pass(&error) => {
                let (agent, state) = stand_in(options, &error);
                (agent, state, None)
            }
            Err(error) => return Err(error),
        };
        Ok((Self { options: options.clone(), id: Some(add(agent)?), state }, summary))
    }

    /// Whether anything can change that it would have to follow. If not, the process need never wake for it.
    pub fn needs_tending(&self) -> bool {
        match &self.state {
            State::Waiting { .. } => true,
            State::Open { binding, .. } => self.has_names() || groups(&binding.attachment).next().is_some(),
        }
    }

    /// Opens the agent if it now can, or again if its addresses have changed.
    pub fn tend(&mut self, handle: &Handle) -> Result<(), Error> {
        if !self.needs_tending() {
            return Ok(());
        }
        if let State::Open { binding, looked_up } = &mut self.state {
            let mut attachment = binding.attachment.clone();
            let mut paths = binding.paths.clone();
            if looked_up.elapsed() >= LOOKUP_INTERVAL {
                *looked_up = Instant::now();
                // While the name server is away, the old address is still the best guess.
                attachment = self.options.attachment().resolve(&[]).unwrap_or(attachment);
                paths = look_up_paths(&self.options)
                    .into_iter()
                    .zip(paths)
                    .map(|(new, old)| new.or(old))
                    .collect();
            }
            if Binding::of(&self.options, attachment, paths) == *binding {
                return Ok(());
            }
            info!("{}: its address or its interface has changed", name_of(&self.options));
            self.stop(handle);
        }
        let (agent, state, summary) = match open(&self.options) {
            Ok((agent, state, summary)) => (agent, state, Some(summary)),
            Err(error) if matches!(&self.state, State::Waiting { cause } if *cause == format!("{error:#}")) =>
            {
                return Ok(());
            }
            Err(error) => {
                let (agent, state) = stand_in(&self.options, &error);
                (agent, state, None)
            }
        };
        self.stop(handle);
        self.id = Some(handle.add(agent)?);
        self.state = state;
        if let Some(summary) = summary {
            info!("{summary}");
        }
        Ok(())
    }

    pub fn stop(&mut self, handle: &Handle) {
        if let Some(id) = self.id.take() {
            handle.remove(id);
        }
    }

    fn has_names(&self) -> bool {
        let attachment = self.options.attachment();
        let paths = self.options.paths().iter().map(|path| &path.to);
        attachment.addresses().map(|(_, address)| address).chain(paths).any(Address::is_name)
    }
}

impl Binding {
    fn of(options: &RoleOptions, attachment: Attachment, paths: Vec<Option<SocketAddr>>) -> Self {
        let index_for = |group| match &options.multicast().multicast_iface {
            Some(name) => airmend_net::interface_index(name).ok(),
            None => interface_towards(group),
        };
        let group_interfaces: Vec<_> = groups(&attachment).filter_map(index_for).collect();
        let group = attachment.addresses().1.into_iter().rfind(|to| to.ip().is_multicast());
        let group_source = group.zip(group_interfaces.last()).and_then(|(to, &interface)| {
            Some(Route::to(to, &Multicast { interface, ..Multicast::default() }).ok()?.source)
        });
        Self { attachment, paths, group_interfaces, group_source }
    }
}

#[cfg(target_os = "linux")]
fn interface_towards(group: IpAddr) -> Option<u32> {
    airmend_linux::Network::open().ok()?.interface_towards(group).ok()
}

/// Zero leaves the choice to the routes. A change of theirs shows only in the source address.
#[cfg(not(target_os = "linux"))]
fn interface_towards(_: IpAddr) -> Option<u32> {
    Some(0)
}

fn look_up_paths(options: &RoleOptions) -> Vec<Option<SocketAddr>> {
    options.paths().iter().map(|path| path.to.resolve().ok()).collect()
}

fn groups(attachment: &Attachment) -> impl Iterator<Item = IpAddr> + use<> {
    let (listen, to) = attachment.addresses();
    listen.into_iter().chain(to).map(|end| end.ip()).filter(IpAddr::is_multicast)
}

fn open(options: &RoleOptions) -> anyhow::Result<(Agent, State, String)> {
    // Read first, so that a change while the agent opens is seen at the next look.
    let binding = Binding::of(options, options.attachment().resolve(&[])?, look_up_paths(options));
    let (agent, summary) = options.open()?;
    Ok((agent, State::Open { binding, looked_up: Instant::now() }, summary))
}

fn stand_in(options: &RoleOptions, error: &anyhow::Error) -> (Agent, State) {
    let name = name_of(options);
    let cause = format!("{error:#}");
    warn!("warning: {name}: {cause}; waiting for the network");
    (Agent::waiting(name, &cause), State::Waiting { cause })
}

/// Whether an error may go away by itself once the network is up.
fn may_pass(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::UnknownHost(_) | Error::NotReady(_)))
}

fn name_of(options: &RoleOptions) -> String {
    let attachment = options.attachment();
    match &attachment.addresses().collect::<Vec<_>>()[..] {
        [(_, input), (_, output), ..] => format!("{input} -> {output}"),
        _ => attachment.iface.clone().unwrap_or_default(),
    }
}
