//! The settings of `protect`.

use std::net::SocketAddr;
use std::path::PathBuf;

use airmend_core::{Format, SenderConfig};

use super::codecs::CodecOverrides;
use super::encoder::{EncoderControl, check_controls};
use super::ends::{Input, Output, PortRange};
use super::multicast::MulticastConfig;
use super::ports::{PortPlan, check_destination, leads_to, would_loop};
use super::roles::{Attachment, FurtherPath, require, require_relay};
use crate::error::Error;

/// The settings of an agent that adds FEC and retransmissions, near the sending radio.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ProtectConfig {
    /// How it gets at the media.
    pub attachment: Attachment,
    /// The protocol's settings. The agent fills in `path`, `further_paths`, `channels`, `mends_replies`, `flow` and `ipv6`.
    pub sender: SenderConfig,
    /// A relay's further ways to the same `repair` agent, three at most.
    pub paths: Vec<FurtherPath>,
    /// Keeps `sender.mtu` even where the route's MTU is lower at the start.
    pub is_mtu_fixed: bool,
    /// What the streams carry, in place of detection.
    pub codecs: CodecOverrides,
    /// A port of their own for agent packets. An interface or a group always has one, by default 7460.
    pub repair_port: Option<u16>,
    /// How it takes part in groups.
    pub multicast: MulticastConfig,
    /// With standard parity or feedback in RTCP, where a relay hears the player's RTCP.
    pub rtcp_listen: Option<SocketAddr>,
    /// With standard parity, the session description that a relay writes once it has seen the stream.
    pub sdp: Option<SdpConfig>,
    /// The ways to reach the encoder. They need `sender.encoder`, which bounds what it is asked for.
    pub encoder: Vec<EncoderControl>,
}

/// A session description to write for a player.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct SdpConfig {
    /// The file to write.
    pub path: PathBuf,
    /// The text of the camera's own description, if there is one. Only that has the codec's parameter sets.
    pub original: String,
}

impl ProtectConfig {
    /// The default settings.
    pub fn new(attachment: Attachment) -> Self {
        Self {
            attachment,
            sender: SenderConfig::default(),
            paths: Vec::new(),
            is_mtu_fixed: false,
            codecs: CodecOverrides::default(),
            repair_port: None,
            multicast: MulticastConfig::default(),
            rtcp_listen: None,
            sdp: None,
            encoder: Vec::new(),
        }
    }

    /// The default settings for a relay.
    pub fn relay(listen: SocketAddr, to: SocketAddr) -> Self {
        Self::new(Attachment::relay(listen, to))
    }

    fn check_encoder(&self, listen: Option<SocketAddr>) -> Result<(), Error> {
        check_controls(&self.encoder, listen)?;
        // RTCP sets a limit, which can be lifted. These write over the camera's own setting.
        let sets_rate = |control: &EncoderControl| match control {
            EncoderControl::Http(url) => url.sets_bitrate(),
            control => matches!(control, EncoderControl::Exec { .. }),
        };
        if self.encoder.iter().any(sets_rate) && self.sender.encoder.is_some_and(|range| range.max.is_none())
        {
            return Err(Error::Config(
                "this --encoder needs --max-bitrate: give the rate that the camera is set to, so that it can be restored".into(),
            ));
        }
        Ok(())
    }

    /// Finds the mistakes that show without opening a port.
    pub fn check(&self) -> Result<(), Error> {
        self.sender_config().check()?;
        if !self.encoder.is_empty() && self.sender.encoder.is_none() {
            return Err(Error::Config("encoder controls need a range of bit rates in sender.encoder".into()));
        }
        let Attachment::Relay { input, outputs } = &self.attachment else {
            require_relay("--path", !self.paths.is_empty())?;
            require_relay("--encrypt", self.sender.encrypt)?;
            require_relay("--format rist", self.sender.format == Format::Rist)?;
            require_relay("--renumber", self.sender.renumber)?;
            return self.check_encoder(None);
        };
        if self.sender.renumber && self.sdp.is_some() {
            return Err(Error::Config(
                "--write-sdp describes parity on a port of its own, which --renumber has not".into(),
            ));
        }
        let listen = match input {
            Input::Listen(listen) => Some(*listen),
            Input::Feed(_) => None,
            Input::Call(_) => {
                return require(false, "--from is for 'airmend repair'; the camera's end takes --serve");
            }
        };
        self.check_encoder(listen.map(|listen| listen.first))?;
        let [to, served] =
            [outputs.iter().filter_map(Output::to).count(), outputs.iter().filter_map(Output::serve).count()];
        require(to <= 1, "--to can be given to protect only once; for several viewers, use --serve")?;
        require(
            served <= 1 && !outputs.is_empty() && to + served == outputs.len(),
            "--to or --serve must say where the stream goes",
        )?;
        require(
            to == 1 || self.paths.is_empty(),
            "--path leads to the agent at --to; with --serve, give it to 'airmend repair'",
        )?;
        for output in outputs {
            match *output {
                Output::To(to) => self.check_to(listen, to)?,
                _ => self.check_serving()?,
            }
        }
        Ok(())
    }

    fn check_serving(&self) -> Result<(), Error> {
        require(
            self.sender.key.is_some(),
            "--serve needs --key-file, as anyone may call; make one with 'airmend keygen'",
        )?;
        let mut served = self.sender_config();
        served.encrypt = true;
        Ok(served.check()?)
    }

    fn check_to(&self, listen: Option<PortRange>, to: PortRange) -> Result<(), Error> {
        require(
            to.count == 1,
            "--to is one port at protect, whatever range it carries; give the range to repair's --to",
        )?;
        let (listen, to) = (|| listen.into_iter().flat_map(PortRange::addresses), to.first);
        let is_group = airmend_net::is_group(to.ip());
        require(
            listen().count() <= 1 || !is_group,
            "--listen can be a range only towards one host, and not a group",
        )?;
        check_destination("--to", listen(), to)?;
        for path in self.paths.iter().filter(|path| path.is_found()) {
            check_destination("--path", listen(), path.to)?;
            if [to, path.to].iter().any(|end| airmend_net::is_group(end.ip())) {
                return Err(Error::Config(
                    "--path leads to one repair agent, and so cannot serve a group".into(),
                ));
            }
        }
        let ports = PortPlan::new(to, self.sender.format, self.repair_port)?;
        match ports.extra().find(|&extra| listen().any(|listen| leads_to(extra, listen))) {
            Some(extra) => Err(would_loop(to, extra)),
            None => Ok(()),
        }
    }

    /// The protocol's settings, with what follows from the agent's.
    pub(crate) fn sender_config(&self) -> SenderConfig {
        let mut sender = self.sender.clone();
        sender.further_paths = self.paths.iter().map(|path| path.role).collect();
        sender.mends_replies = matches!(self.attachment, Attachment::Relay { .. });
        if let Attachment::Relay { input: Input::Listen(listen), .. } = self.attachment {
            sender.channels = listen.count.into();
        }
        sender
    }
}
