//! An agent of either role, from its flags to its open sockets.

use airmend_agent::{Agent, Attachment, PathSpec, ProtectConfig, RepairConfig};
use airmend_core::Format;
use tracing::{debug, warn};

use super::attachment::{AttachmentOptions, MulticastOptions};
use super::protect::ProtectOptions;
use super::repair::RepairOptions;
use crate::usage::agent_error;

#[derive(Clone, Debug, PartialEq)]
pub enum RoleOptions {
    Protect(Box<ProtectOptions>),
    Repair(Box<RepairOptions>),
}

impl RoleOptions {
    pub fn attachment(&self) -> &AttachmentOptions {
        match self {
            Self::Protect(options) => &options.attachment,
            Self::Repair(options) => &options.attachment,
        }
    }

    pub fn multicast(&self) -> &MulticastOptions {
        match self {
            Self::Protect(options) => &options.multicast,
            Self::Repair(options) => &options.multicast,
        }
    }

    pub fn paths(&self) -> &[PathSpec] {
        match self {
            Self::Protect(options) => &options.path,
            Self::Repair(options) => options.paths(),
        }
    }

    /// A word on flags that were given and will do nothing.
    pub fn warning(&self) -> Option<&'static str> {
        match self {
            Self::Protect(options) => options.warning(),
            Self::Repair(options) => options.warning(),
        }
    }

    /// Opens the agent, and returns it with a line that says what it does.
    pub fn open(&self) -> anyhow::Result<(Agent, String)> {
        let opened = match self {
            Self::Protect(options) => open_protect(&options.config()?),
            Self::Repair(options) => open_repair(&options.config()?),
        };
        let opened = opened.map_err(agent_error)?;
        if let Some(warning) = self.warning() {
            warn!("warning: {warning}");
        }
        for error in self.paths().iter().filter_map(|path| path.to.resolve().err()) {
            warn!("warning: {error}; that path is down until it is found");
        }
        Ok(opened)
    }
}

fn open_protect(config: &ProtectConfig) -> Result<(Agent, String), airmend_agent::Error> {
    let agent = config.open()?;
    let sender = &config.sender;
    debug!("{}: {sender:?}", agent.name());
    let means = match sender.format {
        Format::Native => format!("policy {}", sender.policy),
        Format::Rist => "RIST".into(),
        format => format!("{} parity", format.name()),
    };
    let is_only_served =
        config.attachment.addresses().1.is_empty() && matches!(config.attachment, Attachment::Relay { .. });
    let means = match (config.paths.len(), sender.encrypt || is_only_served) {
        (0, false) => means,
        (0, true) => format!("{means}, encrypted"),
        (further, false) => format!("{means}, on {} paths", further + 1),
        (further, true) => format!("{means}, encrypted, on {} paths", further + 1),
    };
    let summary = format!("protecting {} with {means}, within {:?}", agent.name(), sender.latency);
    Ok((agent, summary))
}

fn open_repair(config: &RepairConfig) -> Result<(Agent, String), airmend_agent::Error> {
    let agent = config.open()?;
    debug!("{}: {:?}", agent.name(), config.receiver);
    let summary = format!("repairing {}, within {:?}", agent.name(), config.receiver.latency);
    Ok((agent, summary))
}

#[cfg(test)]
mod tests {
    use clap::{Args, Command};

    use super::*;

    fn parse<T: Args>(flags: &str) -> T {
        let line = format!("airmend --listen :1 --to a:2 {flags}");
        T::from_arg_matches(&T::augment_args(Command::new("")).get_matches_from(line.split(' '))).unwrap()
    }

    #[test]
    fn flags_that_do_nothing_are_named() {
        let protect = |flags| RoleOptions::Protect(parse(flags));
        let repair = |flags| RoleOptions::Repair(parse(flags));
        for (options, named) in [
            (protect("--format ulpfec --write-sdp a --block 4 --ulp-start 0 --parity-type 99"), None),
            (protect("--format native --rtcp-listen :3"), Some("--rtcp-listen")),
            (protect("--parity-type 99"), Some("--parity-type")),
            (protect("--format st2022-1 --ulp-start 0"), Some("--ulp-start")),
            (protect("--format st2022-1 --block 4"), Some("--block")),
            (protect("--format ulpfec --policy none"), Some("--policy")),
            (protect("--block 4"), Some("--block")),
            (repair("--format ulpfec --parity-type 99 --latency 1s --mtu 1400"), None),
            (repair("--format ulpfec --write-sdp a"), Some("--write-sdp")),
            (repair("--pace"), Some("shape repair")),
            (repair("--parity-type 99"), Some("--parity-type")),
            (repair("--format ulpfec --repair-port 9"), Some("--repair-port")),
        ] {
            match (options.warning(), named) {
                (Some(warning), Some(flag)) => assert!(warning.contains(flag), "{warning}"),
                (warning, named) => assert_eq!(warning, named),
            }
        }
    }
}
