//! The flags of `protect` and `repair`.

use std::net::SocketAddr;

use airmend_core::{Config, Path, Scheme};
use clap::Args;

use crate::cli::Usage;
use crate::options::{Address, AgentOptions, MediaOptions, MulticastOptions, SchemeParser};

/// Where our packets go when they cannot share the sources' port. It is clear of the usual RTP and RTCP pairs.
pub const REPAIR_PORT: u16 = 7460;

#[derive(Args, Clone, Debug, PartialEq)]
pub struct RelayOptions {
    /// Where the stream comes in, as HOST:PORT, or :PORT for all addresses
    #[arg(long, value_name = "ADDR")]
    pub listen: Address,

    /// Where it goes on to. A name is looked up once, at the start
    #[arg(long, value_name = "ADDR")]
    pub to: Address,
}

#[derive(Args, Clone, Debug, PartialEq)]
pub struct ProtectOptions {
    #[command(flatten)]
    pub relay: RelayOptions,

    /// Keep our packets off the stream's port, on this one. Both ends must agree [default for a group: 7460]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    pub repair_port: Option<u16>,

    /// What decides on repair
    #[arg(long, value_name = "NAME", value_parser = SchemeParser::all(), default_value_t)]
    pub policy: Scheme,

    #[command(flatten)]
    pub agent: AgentOptions,

    #[command(flatten)]
    pub media: MediaOptions,

    #[command(flatten)]
    pub multicast: MulticastOptions,
}

/// `repair` takes the same flags, so that one line serves both ends. It has no use for those that shape repair.
pub type RepairOptions = ProtectOptions;

impl ProtectOptions {
    /// The settings for a link whose receiving end is `far`, and where our packets go if not there.
    pub fn config(&self, far: SocketAddr) -> Result<(Config, Option<SocketAddr>), Usage> {
        let group = far.ip().is_multicast();
        let port = self.repair_port.or(group.then_some(REPAIR_PORT));
        if port == Some(far.port()) {
            return Err(Usage(format!(
                "the repair port must differ from the stream's, {}; set --repair-port",
                far.port()
            )));
        }
        let mut config = self.agent.config(self.policy)?;
        config.ipv6 = far.is_ipv6();
        config.path = match port {
            Some(_) if group => Path::Group,
            Some(_) => Path::Beside,
            None => Path::Shared,
        };
        let beside = port.map(|port| {
            let mut beside = far;
            beside.set_port(port);
            beside
        });
        Ok((config, beside))
    }
}
