//! One configuration for each role.

use std::net::SocketAddr;
use std::path::PathBuf;

use airmend_core::{Feedback, Format, PathRole, ReceiverConfig, SenderConfig};

use super::address::Address;
use super::codecs::CodecOverrides;
use super::encoder::{EncoderControl, check_controls};
use super::multicast::MulticastConfig;
use super::ports::{PortPlan, check_destination, leads_to, would_loop};
use super::rule::FlowRule;
use crate::error::Error;

/// How an agent gets at the media.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Attachment {
    /// The stream is sent to the agent, which sends it on.
    Relay {
        /// Where it comes in. It may be a group, and the unspecified IPv6 address takes IPv4 too.
        listen: SocketAddr,
        /// Where it goes.
        to: SocketAddr,
    },
    /// The agent works on the flows that cross an interface, and no address changes. It needs Linux, and privileges.
    Interface {
        /// The interface's name.
        name: String,
        /// Which flows to take up. The first rule that matches holds, and a flow that none matches is left alone.
        rules: Vec<FlowRule>,
    },
}

/// The settings of an agent that adds FEC and retransmissions, near the sending radio.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ProtectConfig {
    /// How it gets at the media.
    pub attachment: Attachment,
    /// The protocol's settings. The agent fills in `path`, `further_paths`, `flow` and `ipv6`.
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

/// A further way to a relay's `repair` agent.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct FurtherPath {
    /// That agent's address and port, as they are reached this way.
    pub to: SocketAddr,
    /// The interface to leave by, whatever the routes prefer. It may come and go.
    pub interface: Option<String>,
    /// What it is used for.
    pub role: PathRole,
    /// Set if its host cannot be found. It is then down, and `to` means nothing.
    pub(crate) unknown_host: Option<Address>,
}

impl FurtherPath {
    /// A backup that leaves by its route.
    pub fn new(to: SocketAddr) -> Self {
        Self { to, interface: None, role: PathRole::default(), unknown_host: None }
    }

    pub(crate) fn is_found(&self) -> bool {
        self.unknown_host.is_none()
    }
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
        Self::new(Attachment::Relay { listen, to })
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
        self.sender_with_paths().check()?;
        if !self.encoder.is_empty() && self.sender.encoder.is_none() {
            return Err(Error::Config("encoder controls need a range of bit rates in sender.encoder".into()));
        }
        let Attachment::Relay { listen, to } = self.attachment else {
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
        self.check_encoder(Some(listen))?;
        check_destination("--to", listen, to)?;
        for path in self.paths.iter().filter(|path| path.is_found()) {
            check_destination("--path", listen, path.to)?;
            if [to, path.to].iter().any(|end| airmend_net::is_group(end.ip())) {
                return Err(Error::Config(
                    "--path leads to one repair agent, and so cannot serve a group".into(),
                ));
            }
        }
        let ports = PortPlan::new(to, self.sender.format, self.repair_port)?;
        match ports.extra().find(|&extra| leads_to(extra, listen)) {
            Some(extra) => Err(would_loop(to, extra)),
            None => Ok(()),
        }
    }

    pub(crate) fn sender_with_paths(&self) -> SenderConfig {
        let mut sender = self.sender.clone();
        sender.further_paths = self.paths.iter().map(|path| path.role).collect();
        sender
    }
}

fn require_relay(flag: &str, is_given: bool) -> Result<(), Error> {
    if is_given {
        return Err(Error::Config(format!(
            "{flag} is for relays; use --listen and --to in place of --iface"
        )));
    }
    Ok(())
}

/// The settings of an agent that recovers lost packets, near the player.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RepairConfig {
    /// How it gets at the media.
    pub attachment: Attachment,
    /// The protocol's settings. The agent fills in `path`, `flow`, `listen` and `ipv6`.
    pub receiver: ReceiverConfig,
    /// The same as at the other end: see [`ProtectConfig::repair_port`].
    pub repair_port: Option<u16>,
    /// How it takes part in groups.
    pub multicast: MulticastConfig,
    /// With feedback in RTCP, where that goes if not to the address that the media comes from.
    pub rtcp_to: Option<SocketAddr>,
}

impl RepairConfig {
    /// The default settings.
    pub fn new(attachment: Attachment) -> Self {
        Self {
            attachment,
            receiver: ReceiverConfig::default(),
            repair_port: None,
            multicast: MulticastConfig::default(),
            rtcp_to: None,
        }
    }

    /// The default settings for a relay.
    pub fn relay(listen: SocketAddr, to: SocketAddr) -> Self {
        Self::new(Attachment::Relay { listen, to })
    }

    /// Finds the mistakes that show without opening a port.
    pub fn check(&self) -> Result<(), Error> {
        self.receiver.check()?;
        let Attachment::Relay { listen, to } = self.attachment else {
            require_relay("--format rist", self.receiver.format == Format::Rist)?;
            require_relay("repair --feedback rtcp", self.receiver.feedback == Feedback::Rtcp)?;
            if self.receiver.format != Format::Native {
                return Err(Error::Config(
                    "repair reads standard parity only as a relay; use --listen and --to".into(),
                ));
            }
            return require_relay("--encrypt", self.receiver.encrypt);
        };
        check_destination("--to", listen, to)?;
        if let Some(rtcp_to) = self.rtcp_to {
            if self.receiver.feedback != Feedback::Rtcp || self.receiver.format != Format::Native {
                return Err(Error::Config("--rtcp-to needs --feedback rtcp, and no --format".into()));
            }
            if rtcp_to.is_ipv6() && listen.is_ipv4() {
                return Err(Error::Config("--rtcp-to cannot be IPv6 while --listen is IPv4".into()));
            }
            check_destination("--rtcp-to", listen, rtcp_to)?;
        }
        match self.extra_ports()?.into_iter().find(|&extra| leads_to(to, extra)) {
            Some(extra) => Err(would_loop(to, extra)),
            None => Ok(()),
        }
    }

    /// Where a relay listens besides the media's port: for agent packets, for standard parity, or for RIST's RTCP.
    pub fn extra_ports(&self) -> Result<Vec<SocketAddr>, Error> {
        let Attachment::Relay { listen, .. } = self.attachment else { return Ok(Vec::new()) };
        Ok(PortPlan::new(listen, self.receiver.format, self.repair_port)?.extra().collect())
    }
}

/// The settings of a simulated bad link between two real ports.
#[cfg(feature = "link")]
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LinkConfig {
    /// Where packets come in.
    pub listen: SocketAddr,
    /// Where they go.
    pub to: SocketAddr,
    /// What happens to them on the way.
    pub link: airmend_sim::LinkSettings,
}

#[cfg(feature = "link")]
impl LinkConfig {
    /// A link with these settings.
    pub fn new(listen: SocketAddr, to: SocketAddr, link: airmend_sim::LinkSettings) -> Self {
        Self { listen, to, link }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        check_destination("--to", self.listen, self.to)
    }
}
