//! The flags of `protect` and `repair`.

use std::net::SocketAddr;
use std::path::PathBuf;

use airmend_core::{Config, Format, Path, Scheme};
use clap::builder::NonEmptyStringValueParser;
use clap::{Arg, Args};

use super::rules::Rule;
use super::{REPAIR_PORT, Role, parity_addresses};
use crate::options::{Address, AgentOptions, MediaOptions, MulticastOptions, SchemeParser, key, leads_to};
use crate::usage::{Usage, bad_flag};

#[derive(Args, Clone, Debug, Default, PartialEq)]
pub struct ProtectOptions {
    /// Be a relay, and take the stream here: HOST:PORT, or :PORT for all addresses
    #[arg(long, value_name = "ADDR", required_unless_present = "iface", requires = "to")]
    pub listen: Option<Address>,

    /// Where a relay sends it on. A name is looked up once, at the start
    #[arg(long, value_name = "ADDR", requires = "listen")]
    pub to: Option<Address>,

    /// Work on the flows that cross this interface, with no change of address at either end
    #[arg(long, value_name = "IF", value_parser = NonEmptyStringValueParser::new(), conflicts_with_all = ["listen", "to"])]
    pub iface: Option<String>,

    /// Take up these flows, such as dst=10.0.0.0/24,port=5004,policy=ered. The first rule that matches holds [default: video]
    #[arg(long, value_name = "RULE", conflicts_with = "listen")]
    pub flow: Vec<Rule>,

    /// Take up the flows that this program sends, such as ffmpeg or ffmpeg,dscp=af41
    #[arg(long, value_name = "NAME", conflicts_with = "listen", value_parser = Rule::for_app)]
    pub app: Vec<Rule>,

    /// Keep our packets on this port, off the stream's. Both ends must agree [default for an interface or a group: 7460]
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    pub repair_port: Option<u16>,

    /// Authenticate our packets with the key in this file, from 'airmend keygen'. Both ends must have it
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,

    /// With a standard --format, a relay hears the player's RTCP reports here. Replies to the stream are always heard
    #[arg(long, value_name = "ADDR", requires = "format", conflicts_with = "iface")]
    pub rtcp_listen: Option<Address>,

    /// With a standard --format, describe the stream and its parity in this file, once the stream is seen
    #[arg(long, value_name = "FILE", requires = "format", conflicts_with = "iface")]
    pub write_sdp: Option<PathBuf>,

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
    #[cfg(feature = "sim")]
    pub fn relay(listen: SocketAddr, to: SocketAddr) -> Self {
        Self { listen: Some(listen.into()), to: Some(to.into()), ..Self::default() }
    }

    pub fn ends(&self) -> Result<(&Address, &Address), Usage> {
        self.listen
            .as_ref()
            .zip(self.to.as_ref())
            .ok_or_else(|| Usage("a relay needs --listen and --to".into()))
    }

    pub fn rules(&self) -> Vec<Rule> {
        let given: Vec<_> = self.flow.iter().chain(&self.app).cloned().collect();
        // Rules that only leave flows out are exceptions to the default.
        let default = given.iter().all(|rule| rule.is_off).then(Rule::all_video);
        given.into_iter().chain(default).collect()
    }

    /// The settings, as far as they do not depend on a flow.
    pub fn base_config(&self) -> anyhow::Result<Config> {
        let mut config = self.agent.config(self.policy)?;
        config.key = self.key_file.as_deref().map(key::read).transpose()?;
        config.check().map_err(bad_flag)?;
        Ok(config)
    }

    /// Fits the settings to a relay whose receiving end is `far`. Returns where our packets go, if not there.
    pub fn place(&self, config: &mut Config, far: SocketAddr) -> Result<Option<SocketAddr>, Usage> {
        let (group, beside) = (far.ip().is_multicast(), self.repair_address(far));
        if parity_addresses(far, config.format).any(|address| address.is_none()) {
            return Err(Usage(format!(
                "--format {} needs a fixed port with room above it, not {}",
                config.format.name(),
                far.port()
            )));
        }
        if beside == Some(far) {
            return Err(Usage(format!(
                "the repair port must differ from the stream's, {}; set --repair-port",
                far.port()
            )));
        }
        config.ipv6 = far.is_ipv6();
        config.path = match beside {
            Some(_) if group => Path::Group,
            Some(_) => Path::Beside,
            None => Path::Shared,
        };
        Ok(beside)
    }

    fn repair_address(&self, mut far: SocketAddr) -> Option<SocketAddr> {
        far.set_port(self.repair_port.or(far.ip().is_multicast().then_some(REPAIR_PORT))?);
        (self.format() == Format::Native).then_some(far)
    }

    fn format(&self) -> Format {
        self.agent.format.unwrap_or_default()
    }

    /// The ports for repair or parity that go with a stream to `far`.
    pub fn second_ports(&self, far: SocketAddr) -> impl Iterator<Item = SocketAddr> {
        parity_addresses(far, self.format()).flatten().chain(self.repair_address(far))
    }

    /// Refuses a relay that would feed on its own output through one of those.
    pub fn check_loop(&self, role: Role, listen: SocketAddr, to: SocketAddr) -> Result<(), Usage> {
        let looping = match role {
            Role::Protect => self.second_ports(to).find(|&second| leads_to(second, listen)),
            Role::Repair => self.second_ports(listen).find(|&second| leads_to(to, second)),
        };
        looping.map_or(Ok(()), |second| {
            Err(Usage(format!(
                "--to {to} would loop, as port {} also carries repair; choose ports further apart",
                second.port()
            )))
        })
    }

    /// Keeps a flag out of the help of `repair` if it does nothing there.
    pub fn hide_from_repair(flag: Arg) -> Arg {
        let name = flag.get_id().as_str();
        let is_idle = match flag.get_help_heading() {
            Some("Repair") => !matches!(name, "latency" | "mtu" | "format" | "parity_type"),
            Some("Video") => true,
            _ => matches!(name, "policy" | "app" | "rtcp_listen" | "write_sdp"),
        };
        flag.hide(is_idle)
    }

    /// A word on flags that were given and will do nothing.
    pub fn idle_flags(&self, protects: bool) -> Option<&'static str> {
        let AgentOptions { latency, mtu, format, parity_type, block, repair, interleave, unequal, .. } =
            self.agent;
        let shapes_blocks = block.is_some() || repair.is_some() || interleave.is_some() || unequal.is_some();
        let (is_native, is_relays_extra) =
            (self.format() == Format::Native, self.write_sdp.is_some() || self.rtcp_listen.is_some());
        if is_relays_extra && (is_native || !protects) {
            Some("--write-sdp and --rtcp-listen are only for 'airmend protect' with a standard --format")
        } else if !protects
            && (self.policy != Scheme::default()
                || self.rules().iter().any(|rule| rule.policy.is_some())
                || self.agent
                    != AgentOptions { latency, mtu, format, parity_type, ..AgentOptions::default() })
        {
            Some("the flags that shape repair do nothing here; give them to 'airmend protect'")
        } else if !protects && self.rules().iter().any(|rule| rule.app.is_some()) {
            Some(
                "only the sending host knows a flow's program, so its name is ignored here; give it to 'airmend protect'",
            )
        } else if is_native && parity_type.is_some() {
            Some("--parity-type does nothing without a standard --format")
        } else if self.format() != Format::Ulpfec && self.agent.ulp_start.is_some() {
            Some("--ulp-start does nothing without --format ulpfec")
        } else if self.format() == Format::St2022 && block.is_some() {
            Some("st2022-1 has no blocks, so --block does nothing; set --matrix")
        } else if !is_native
            && (self.policy != Scheme::default()
                || self.repair_port.is_some()
                || repair.is_some()
                || interleave.is_some()
                || unequal.is_some())
        {
            Some(
                "a standard --format sets its own amount and ports, so --policy, --repair, --interleave, --unequal and --repair-port do nothing",
            )
        } else if shapes_blocks
            && is_native
            && self.policy == Scheme::Auto
            && self.rules().iter().all(|rule| rule.policy.is_none())
        {
            Some(
                "auto has no blocks, so --block, --repair, --interleave and --unequal do nothing; choose another --policy",
            )
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::{Command, FromArgMatches};

    use super::*;

    #[test]
    fn flags_that_do_nothing_are_named() {
        for (flags, protects, named) in [
            ("--format ulpfec --write-sdp a --block 4 --ulp-start 0 --parity-type 99", true, None),
            ("--format ulpfec --write-sdp a", false, Some("--write-sdp")),
            ("--format native --rtcp-listen :3", true, Some("--rtcp-listen")),
            ("--parity-type 99", true, Some("--parity-type")),
            ("--format st2022-1 --ulp-start 0", true, Some("--ulp-start")),
            ("--format st2022-1 --block 4", true, Some("--block")),
            ("--format ulpfec --policy none", true, Some("--policy")),
            ("--block 4", true, Some("--block")),
        ] {
            let line = format!("airmend --listen :1 --to a:2 {flags}");
            let matches = ProtectOptions::augment_args(Command::new("")).get_matches_from(line.split(' '));
            let warning = ProtectOptions::from_arg_matches(&matches).unwrap().idle_flags(protects);
            assert_eq!(
                warning.map(|words| named.filter(|flag| words.contains(flag))),
                named.map(Some),
                "{flags}"
            );
        }
    }
}
