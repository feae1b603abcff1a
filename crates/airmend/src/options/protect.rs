//! The flags of `protect`.

use std::path::PathBuf;

use airmend_agent::{
    Address, Attachment, FlowRule, FurtherPath, Input, PathSpec, ProtectConfig, SdpConfig, read_text,
};
use airmend_core::{Feedback, Format, PathId, Scheme};
use clap::Args;
use tracing::warn;

use super::agent::{AgentOptions, SchemeParser};
use super::attachment::{AttachmentOptions, MulticastOptions};
use super::encoder::EncoderOptions;
use super::media::MediaOptions;
use super::priority::name_ports;
use super::rule;
use crate::usage::Usage;

// The warnings that `repair` gives too.
pub(super) const ONLY_FOR_STANDARD_PROTECT: &str = "--write-sdp and --rtcp-listen are only for 'airmend protect' with standard parity, and the latter also for --feedback rtcp";
pub(super) const NO_PARITY: &str = "--parity-type does nothing without --format st2022-1 or ulpfec";
pub(super) const STANDARD_SETS_ITS_OWN: &str = "a standard --format sets its own amount and ports, \
    so --policy, --repair, --interleave, --unequal and --repair-port do nothing";

#[derive(Args, Clone, Debug, Default, PartialEq)]
#[command(mut_arg("from", |from| from.hide(true)))]
pub struct ProtectOptions {
    #[command(flatten)]
    pub attachment: AttachmentOptions,

    /// A further way to the same repair relay: ADDR[,iface=IF][,role=backup|share|copy]. Up to three [default role: backup]
    #[arg(long, value_name = "PATH", conflicts_with = "iface")]
    pub path: Vec<PathSpec>,

    /// Take up the flows that this program sends, such as ffmpeg or ffmpeg,dscp=af41
    #[arg(long, value_name = "NAME", conflicts_with = "listen", value_parser = rule::for_app)]
    pub app: Vec<FlowRule>,

    /// With standard parity or --feedback rtcp, a relay hears the player's RTCP here. Replies to the stream are always heard
    #[arg(long, value_name = "ADDR", conflicts_with = "iface")]
    pub rtcp_listen: Option<Address>,

    /// With standard parity, describe the stream and its parity in this file, once the stream is seen
    #[arg(long, value_name = "FILE", requires = "format", conflicts_with = "iface")]
    pub write_sdp: Option<PathBuf>,

    /// What decides on repair
    #[arg(long, value_name = "NAME", value_parser = SchemeParser::all(), default_value_t)]
    pub policy: Scheme,

    #[command(flatten)]
    pub agent: AgentOptions,

    #[command(flatten)]
    pub encoder: EncoderOptions,

    #[command(flatten)]
    pub media: MediaOptions,

    #[command(flatten)]
    pub multicast: MulticastOptions,
}

impl ProtectOptions {
    /// Reads the files and looks up the hosts that the flags name.
    pub fn config(&self) -> anyhow::Result<ProtectConfig> {
        let sender = self.agent.config(self.policy)?;
        let mut config = ProtectConfig::new(self.attachment.resolve(&self.app)?);
        config.sender = sender;
        config.sender.key = self.attachment.read_key()?;
        config.sender.encrypt = self.attachment.encrypt == Some(true);
        config.paths = further_paths(&self.path)?;
        if let Attachment::Relay { input: Input::Listen(ports), .. } = config.attachment
            && let Some(number) = name_ports(&mut config.sender.priorities, ports)
        {
            warn!("--priority names {number}, which is no port of {ports}, so it is taken for an SSRC");
        }
        config.is_mtu_fixed = self.agent.mtu.is_some();
        config.codecs = self.media.overrides()?;
        config.repair_port = self.attachment.repair_port;
        config.multicast = self.multicast.config();
        self.encoder.apply(&mut config)?;
        config.rtcp_listen = self.rtcp_listen.as_ref().map(Address::resolve).transpose()?;
        if let Some(path) = &self.write_sdp {
            let sdp = config.sdp.insert(SdpConfig::default());
            sdp.path = path.clone();
            sdp.original = self.media.sdp.as_deref().map(read_text).transpose()?.unwrap_or_default();
        }
        Ok(config)
    }

    /// A word on flags that were given and will do nothing.
    pub fn warning(&self) -> Option<&'static str> {
        let agent = &self.agent;
        let format = agent.format.unwrap_or_default();
        let is_native = format == Format::Native;
        let sets_amount = agent.repair.is_some() || agent.interleave.is_some() || agent.unequal.is_some();
        let is_all_auto = self.policy == Scheme::Auto
            && self.attachment.rules(&self.app).iter().all(|rule| rule.policy.is_none());
        let reads_rtcp = !is_native || agent.feedback == Some(Feedback::Rtcp);
        let warning = if self.write_sdp.is_some() && !format.has_parity()
            || self.rtcp_listen.is_some() && !reads_rtcp
        {
            ONLY_FOR_STANDARD_PROTECT
        } else if agent.renumber && agent.ulp_start.is_some() {
            "--renumber sends one level, so --ulp-start does nothing"
        } else if format.has_parity() && !agent.priority.is_empty() {
            "standard parity covers one stream, so --priority does nothing"
        } else if format == Format::Rist && (agent.block.is_some() || agent.assume_loss.is_some()) {
            "rist sends only what is asked for, so --block and --assume-loss do nothing"
        } else if !format.has_parity() && agent.parity_type.is_some() {
            NO_PARITY
        } else if format != Format::Ulpfec && agent.ulp_start.is_some() {
            "--ulp-start does nothing without --format ulpfec"
        } else if format == Format::St2022 && agent.block.is_some() {
            "st2022-1 has no blocks, so --block does nothing; set --matrix"
        } else if !is_native
            && (self.policy != Scheme::default() || self.attachment.repair_port.is_some() || sets_amount)
        {
            STANDARD_SETS_ITS_OWN
        } else if self.attachment.encrypt == Some(true) && self.attachment.repair_port.is_some() {
            "with --encrypt everything goes to the media's port, so --repair-port does nothing"
        } else if is_native && is_all_auto && (sets_amount || agent.block.is_some()) {
            "auto has no blocks, so --block, --repair, --interleave and --unequal do nothing; choose another --policy"
        } else {
            return None;
        };
        Some(warning)
    }
}

/// The stream does not wait for a path whose host cannot be found.
pub(super) fn further_paths(paths: &[PathSpec]) -> anyhow::Result<Vec<FurtherPath>> {
    if paths.len() >= PathId::LIMIT {
        return Err(Usage(format!("--path must be given at most {} times", PathId::LIMIT - 1)).into());
    }
    Ok(paths.iter().map(PathSpec::resolve).collect::<Result<_, _>>()?)
}
