//! From a configuration to the agent that it describes.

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
        Ok(Agent(match &self.attachment {
            Attachment::Relay { listen, to } => Box::new(ProtectRelay::open(self, *listen, *to)?),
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
        Ok(Agent(match &self.attachment {
            Attachment::Relay { listen, to } => Box::new(RepairRelay::open(self, *listen, *to)?),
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
