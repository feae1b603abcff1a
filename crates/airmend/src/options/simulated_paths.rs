//! The flags with which `sim` and `demo` take further paths and encryption.

use airmend_agent::PathSpec;
use airmend_core::{PathRole, SenderConfig};
use airmend_sim::LinkSettings;
use clap::Args;

use super::channel::ChannelOptions;
use super::settings::{Setting, Settings};
use crate::usage::{Usage, bad_flag};

#[derive(Clone, Debug, PartialEq)]
pub struct SimulatedPath {
    pub channel: ChannelOptions,
    pub role: PathRole,
}

fn simulated_path(text: &str) -> Result<SimulatedPath, String> {
    let mut settings = Settings::default();
    let mut path_role = PathRole::default();
    for part in text.split(',').filter(|part| !part.trim().is_empty()) {
        let (key, value) =
            part.split_once('=').ok_or("write a link's flags, such as rate=15Mbit,delay=25ms")?;
        match key.trim() {
            "role" => path_role = PathSpec::role(value.trim())?,
            key => {
                settings.0.push(Setting { key: key.into(), values: vec![value.trim().into()], place: None })
            }
        }
    }
    let mut channel: ChannelOptions = settings.parse().map_err(|error| error.to_string())?;
    channel.queue.get_or_insert(ChannelOptions::MODERN_QUEUE);
    Ok(SimulatedPath { channel, role: path_role })
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Further paths")]
pub struct SimulatedPaths {
    /// Give the agents a further link, with the flags of the first and a role, such as rate=15Mbit,delay=25ms,role=backup
    #[arg(long, value_name = "LINK", value_parser = simulated_path)]
    pub path: Vec<SimulatedPath>,

    /// Have the agents encrypt, with a key of their own
    #[arg(long)]
    encrypt: bool,
}

impl SimulatedPaths {
    pub fn apply(&self, config: &mut SenderConfig) -> Result<(), Usage> {
        config.further_paths = self.path.iter().map(|path| path.role).collect();
        config.encrypt = self.encrypt;
        // Nothing leaves this host, so any key will do.
        config.key = self.encrypt.then(|| [1; 32].into());
        config.check().map_err(bad_flag)
    }

    pub fn links(&self) -> anyhow::Result<Vec<LinkSettings>> {
        self.path.iter().map(|path| path.channel.plain_link()).collect()
    }
}
