//! The flags that both roles take: where the agent sits, and what it shares with its peer.

use std::net::IpAddr;
use std::path::PathBuf;

use airmend_agent::{Address, Attachment, FlowRule, MulticastConfig, read_key};
use airmend_core::Key;
use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use super::rule;
use crate::usage::Usage;

#[derive(Args, Clone, Debug, Default, PartialEq)]
pub struct AttachmentOptions {
    /// Be a relay, and take the stream here: HOST:PORT, or :PORT for all addresses
    #[arg(long, value_name = "ADDR", required_unless_present = "iface", requires = "to")]
    pub listen: Option<Address>,

    /// Where a relay sends it on. A name is looked up again every 5 s
    #[arg(long, value_name = "ADDR", requires = "listen")]
    pub to: Option<Address>,

    /// Work on the flows that cross this interface, with no change of address at either end
    #[arg(long, value_name = "IF", value_parser = NonEmptyStringValueParser::new(), conflicts_with_all = ["listen", "to"])]
    pub iface: Option<String>,

    /// Take up these flows, such as dst=10.0.0.0/24,port=5004,policy=ered. The first rule that matches holds [default: video]
    #[arg(long, value_name = "RULE", conflicts_with = "listen", value_parser = rule::parse)]
    pub flow: Vec<FlowRule>,

    /// Keep agent packets on this port, off the stream's. Both ends must agree [default for an interface or a group: 7460]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    pub repair_port: Option<u16>,

    /// Authenticate agent packets with the key in this file, from 'airmend keygen'. Both ends must have it
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,

    /// Encrypt all that crosses between two relays, with that key. Both ends must be given this
    #[arg(long, requires = "key_file", conflicts_with = "iface", action = clap::ArgAction::SetTrue)]
    // `repair` reads these flags twice, and the second time only an option may be absent.
    pub encrypt: Option<bool>,
}

impl AttachmentOptions {
    /// Looks up the hosts that the flags name. `by_app` are the rules of `--app`.
    pub fn resolve(&self, by_app: &[FlowRule]) -> anyhow::Result<Attachment> {
        match (&self.iface, &self.listen, &self.to) {
            (Some(name), ..) => Ok(Attachment::Interface { name: name.clone(), rules: self.rules(by_app) }),
            (None, Some(listen), Some(to)) => {
                Ok(Attachment::Relay { listen: listen.resolve()?, to: to.resolve()? })
            }
            _ => Err(Usage("a relay needs --listen and --to".into()).into()),
        }
    }

    pub fn rules(&self, by_app: &[FlowRule]) -> Vec<FlowRule> {
        let mut rules = [&self.flow, by_app].concat();
        // Rules that only leave flows out are exceptions to the default.
        if rules.iter().all(|rule| rule.is_off) {
            rules.push(FlowRule::all_video());
        }
        rules
    }

    pub fn read_key(&self) -> anyhow::Result<Option<Key>> {
        Ok(self.key_file.as_deref().map(read_key).transpose()?)
    }
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Multicast")]
pub struct MulticastOptions {
    /// The interface on which to join and send to groups [default: by the routes]
    #[arg(long, value_name = "IF")]
    pub multicast_iface: Option<String>,

    /// Take a group's packets only from this sender
    #[arg(long, value_name = "IP")]
    pub multicast_source: Option<IpAddr>,

    /// The time to live of packets sent to a group [default: 1]
    #[arg(long, value_name = "HOPS")]
    pub ttl: Option<u8>,
}

impl MulticastOptions {
    pub fn config(&self) -> MulticastConfig {
        let mut config = MulticastConfig::default();
        config.interface = self.multicast_iface.clone();
        config.source = self.multicast_source;
        config.ttl = self.ttl.unwrap_or(config.ttl);
        config
    }
}
