//! The flags of `repair`.

use std::time::Duration;

use airmend_agent::{Address, PathSpec, RepairConfig};
use airmend_core::{Feedback, Format, ReceiverConfig, Scheme};
use clap::{ArgMatches, Args, Command, FromArgMatches};

use super::agent::{AgentOptions, one_of};
use super::attachment::{AttachmentOptions, MulticastOptions};
use super::protect::{
    NO_PARITY, ONLY_FOR_STANDARD_PROTECT, ProtectOptions, STANDARD_SETS_ITS_OWN, further_paths,
};
use super::units;
use crate::usage::Usage;

#[derive(Args, Clone, Debug, PartialEq)]
#[command(mut_arg("serve", |serve| serve.hide(true)))]
#[command(mut_arg("flow", |flow| flow.help(
    "Take up only these flows, such as dst=10.0.0.0/24,port=5004 [default: all that 'protect' protects]"
)))]
pub struct RepairOptions {
    #[command(flatten)]
    pub attachment: AttachmentOptions,

    /// With --from, a further way to the same protect relay: ADDR[,iface=IF][,role=backup|share|copy]. Up to three [default role: backup]
    #[arg(long, value_name = "PATH", conflicts_with = "iface")]
    path: Vec<PathSpec>,
    /// With --feedback rtcp, send that here [default: where the media comes from]
    #[arg(long, value_name = "ADDR", conflicts_with = "iface")]
    pub rtcp_to: Option<Address>,

    #[command(flatten)]
    receiver: ReceiverOptions,

    #[command(flatten)]
    pub multicast: MulticastOptions,

    #[command(flatten)]
    ignored: IgnoredFlags,
}

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Repair")]
struct ReceiverOptions {
    /// The deadline that repair is planned to meet. One end may give it for both, and of two the shorter holds [default: 100ms, or 1s for rist]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    latency: Option<Duration>,

    /// The longest that video is held behind a gap that later frames need. Give it also for video that cannot be recognised [default: 1s, or --latency if that is given]
    #[arg(long, value_name = "DURATION", value_parser = units::duration)]
    max_wait: Option<Duration>,

    /// The largest IP packet to send back [default: 1500]
    #[arg(long, value_name = "BYTES")]
    mtu: Option<usize>,

    /// Speak a standard, to a peer without an agent: RTP parity on ports +2 and +4 (ulpfec: +2), or RIST with its RTCP on +1 [default: native]
    #[arg(long, value_name = "NAME", value_parser = one_of(Format::ALL, Format::name))]
    format: Option<Format>,

    /// With rtcp, send NACKs and loss run lengths in RTCP, which a sender without an agent may answer [default: native]
    #[arg(long, value_name = "NAME", value_parser = one_of(Feedback::ALL, Feedback::name))]
    feedback: Option<Feedback>,

    /// The RTP payload type of parity [default: 96 for st2022-1, 127 for ulpfec]
    #[arg(long, value_name = "PT")]
    parity_type: Option<u8>,
}

impl ReceiverOptions {
    /// The flags of a sender that has these in common with us, and otherwise `others`.
    fn over(&self, others: &AgentOptions) -> AgentOptions {
        let Self { latency, max_wait, mtu, format, feedback, parity_type } = *self;
        AgentOptions { latency, max_wait, mtu, format, feedback, parity_type, ..others.clone() }
    }
}

impl RepairOptions {
    /// Reads the key and looks up the hosts that the flags name.
    pub fn config(&self) -> anyhow::Result<RepairConfig> {
        let receiver = self.receiver_config()?;
        let mut config = RepairConfig::new(self.attachment.resolve(&self.ignored.0.app)?);
        config.receiver = receiver;
        config.receiver.key = self.attachment.read_key()?;
        config.receiver.encrypt = self.attachment.encrypt == Some(true);
        config.paths = further_paths(self.paths())?;
        config.repair_port = self.attachment.repair_port;
        config.multicast = self.multicast.config();
        config.rtcp_to = self.rtcp_to.as_ref().map(Address::resolve).transpose()?;
        Ok(config)
    }

    /// The further paths that it calls by. One that listens learns a sender's paths by itself.
    pub fn paths(&self) -> &[PathSpec] {
        if self.attachment.from.is_some() { &self.path } else { &[] }
    }

    /// An ignored flag must still be within its limits, so that a line that works here works at the other end.
    pub fn receiver_config(&self) -> Result<ReceiverConfig, Usage> {
        let ignored = &self.ignored.0;
        Ok(ReceiverConfig::from(&self.receiver.over(&ignored.agent).config(ignored.policy)?))
    }

    /// A word on flags that were given and will do nothing.
    pub fn warning(&self) -> Option<&'static str> {
        let ignored = &self.ignored.0;
        let rules = self.attachment.rules(&ignored.app);
        let format = self.receiver.format.unwrap_or_default();
        let shapes_repair = ignored.policy != Scheme::default()
            || rules.iter().any(|rule| rule.policy.is_some() || rule.priorities.is_some())
            || ReceiverOptions::default().over(&ignored.agent) != AgentOptions::default();
        let warning = if ignored.write_sdp.is_some() || ignored.rtcp_listen.is_some() {
            ONLY_FOR_STANDARD_PROTECT
        } else if self.paths().len() < self.path.len() {
            "repair learns a sender's paths by itself, so --path does nothing here; give it to 'airmend protect'"
        } else if shapes_repair {
            "the flags that shape repair do nothing here; give them to 'airmend protect'"
        } else if rules.iter().any(|rule| rule.app.is_some()) {
            "only the sending host knows a flow's program, so its name is ignored here; give it to 'airmend protect'"
        } else if !format.has_parity() && self.receiver.parity_type.is_some() {
            NO_PARITY
        } else if format != Format::Native && self.attachment.repair_port.is_some() {
            STANDARD_SETS_ITS_OWN
        } else {
            return None;
        };
        Some(warning)
    }
}

/// Every flag of `protect` that the command does not have yet, hidden. So one line of flags serves both ends, and
/// [`ProtectOptions`] is the only list of them. Flatten it last.
#[derive(Clone, Debug, PartialEq)]
struct IgnoredFlags(Box<ProtectOptions>);

impl Args for IgnoredFlags {
    fn augment_args(mut command: Command) -> Command {
        for flag in ProtectOptions::augment_args(Command::new("protect")).get_arguments() {
            if command.get_arguments().all(|own| own.get_id() != flag.get_id()) {
                command = command.arg(flag.clone().hide(true));
            }
        }
        command
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for IgnoredFlags {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Box::from_arg_matches(matches).map(Self)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        self.0.update_from_arg_matches(matches)
    }
}
