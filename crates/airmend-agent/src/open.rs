//! From a configuration to the agent that it describes.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use tracing::warn;

#[cfg(feature = "link")]
use crate::config::LinkConfig;
use crate::config::{Attachment, ProtectConfig, RepairConfig};
use crate::error::Error;
#[cfg(target_os = "linux")]
use crate::interface::{ProtectInterface, RepairInterface};
use crate::relay::{ProtectRelay, RepairRelay};
use crate::service::Agent;

impl ProtectConfig {
    /// Checks the settings and opens the agent's sockets.
    pub fn open(&self) -> Result<Agent, Error> {
        self.check()?;
        if self.sender.key.is_some() {
            wait_for_entropy();
        }
        Ok(Agent(match &self.attachment {
            Attachment::Relay { input, outputs } => Box::new(ProtectRelay::open(self, input, outputs)?),
            #[cfg(target_os = "linux")]
            Attachment::Interface { name, rules } => Box::new(ProtectInterface::open(self, name, rules)?),
            #[cfg(not(target_os = "linux"))]
            Attachment::Interface { .. } => return Err(needs_linux()),
        }))
    }
}

impl RepairConfig {
    /// Checks the settings and opens the agent's sockets.
    pub fn open(&self) -> Result<Agent, Error> {
        self.check()?;
        if self.receiver.key.is_some() {
            wait_for_entropy();
        }
        Ok(Agent(match &self.attachment {
            Attachment::Relay { input, outputs } => Box::new(RepairRelay::open(self, input, outputs)?),
            #[cfg(target_os = "linux")]
            Attachment::Interface { name, rules } => Box::new(RepairInterface::open(self, name, rules)?),
            #[cfg(not(target_os = "linux"))]
            Attachment::Interface { .. } => return Err(needs_linux()),
        }))
    }
}

#[cfg(feature = "link")]
impl LinkConfig {
    /// Checks the settings and opens the link's sockets.
    pub fn open(&self) -> Result<Agent, Error> {
        Ok(Agent(Box::new(crate::relay::LinkRelay::open(self)?)))
    }
}

#[cfg(not(target_os = "linux"))]
fn needs_linux() -> Error {
    Error::Config("--iface needs Linux; use --listen and --to".into())
}

/// An agent with a key cannot start without secret random numbers, which a small board may lack for minutes after boot.
fn wait_for_entropy() {
    let (ready, is_ready) = mpsc::channel();
    _ = thread::Builder::new().spawn(move || ready.send(getrandom::u64()));
    if is_ready.recv_timeout(Duration::from_secs(1)) == Err(mpsc::RecvTimeoutError::Timeout) {
        warn!(
            "waiting for the system's random numbers, which a key needs; seed them at boot, as urngd or seedrng do"
        );
        _ = is_ready.recv();
    }
}
