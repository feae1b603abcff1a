//! The flags that both roles take: where the agent sits, and what it shares with its peer.

use std::net::IpAddr;
use std::path::PathBuf;

use airmend_agent::{Address, Attachment, FlowRule, Input, MulticastConfig, Output, read_key};
use airmend_core::Key;
use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use super::rule;
use crate::usage::{Usage, agent_error};

#[derive(Args, Clone, Debug, Default, PartialEq)]
pub struct AttachmentOptions {
    /// Be a relay, and take the stream here: HOST:PORT, or :PORT for all addresses. protect takes a range, such as :5000-5003
    #[arg(long, value_name = "ADDR", required_unless_present_any = ["iface", "from"])]
    pub listen: Option<Address>,
    /// Where a relay sends it on. A name is looked up again every 5 s. repair takes several, and a range for protect's range
    #[arg(long, value_name = "ADDR", required_unless_present_any = ["iface", "serve"])]
    pub to: Vec<Address>,
    /// Wait here for up to 32 viewers that call with 'airmend repair --from', beside or in place of --to. It always encrypts
    #[arg(long, value_name = "ADDR", requires = "key_file")]
    pub serve: Option<Address>,
    /// Call 'airmend protect --serve' there, in place of --listen. It works from behind any NAT
    #[arg(long, value_name = "ADDR", requires = "key_file", conflicts_with = "listen")]
    pub from: Option<Address>,
    /// Work on the flows that cross this interface, with no change of address at either end
    #[arg(long, value_name = "IF", value_parser = NonEmptyStringValueParser::new(), conflicts_with_all = ["listen", "to", "serve", "from"])]
    pub iface: Option<String>,

    /// Take up these flows, such as dst=10.0.0.0/24,port=5004,policy=ered, or rtps for ROS 2. The first rule that matches holds [default: video]
    #[arg(long, value_name = "RULE", conflicts_with_all = ["listen", "from"], value_parser = rule::parse)]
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
        let input = match (&self.iface, &self.listen, &self.from) {
            (Some(name), ..) => {
                return Ok(Attachment::Interface { name: name.clone(), rules: self.rules(by_app) });
            }
            (None, Some(listen), _) => Input::Listen(listen.resolve_range()?),
            (None, None, Some(from)) => Input::Call(from.resolve().map_err(agent_error)?),
            _ => return Err(Usage("a relay needs --listen and --to".into()).into()),
        };
        let to = self.to.iter().map(|to| to.resolve_range().map(Output::To));
        let served = self.serve.iter().map(|address| address.resolve().map(Output::Serve));
        Ok(Attachment::Relay {
            input,
            outputs: to.chain(served).collect::<Result<_, _>>().map_err(agent_error)?,
        })
    }

    /// Each address that the flags name, with its flag's name.
    pub fn addresses(&self) -> impl Iterator<Item = (&'static str, &Address)> {
        let flags = [
            ("listen", self.listen.as_slice()),
            ("from", self.from.as_slice()),
            ("to", &self.to),
            ("serve", self.serve.as_slice()),
        ];
        flags.into_iter().flat_map(|(flag, addresses)| addresses.iter().map(move |address| (flag, address)))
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
