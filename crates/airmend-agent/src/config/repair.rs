//! The settings of `repair`.

use std::net::SocketAddr;

use airmend_core::{Feedback, Format, MAX_CHANNELS, PathId, ReceiverConfig};

use super::ends::{Input, Output};
use super::multicast::MulticastConfig;
use super::ports::{PortPlan, check_destination, leads_to, would_loop};
use super::roles::{Attachment, FurtherPath, require, require_relay};
use crate::error::Error;

/// The most players of one relay.
const MAX_PLAYERS: usize = 32;

/// The settings of an agent that recovers lost packets, near the player.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct RepairConfig {
    /// How it gets at the media.
    pub attachment: Attachment,
    /// The protocol's settings. The agent fills in `path`, `flow`, `listen` and `ipv6`.
    pub receiver: ReceiverConfig,
    /// For a relay that calls, its further ways to the same `protect` agent, three at most.
    pub paths: Vec<FurtherPath>,
    /// The same as at the other end: see [`super::ProtectConfig::repair_port`].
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
            paths: Vec::new(),
            repair_port: None,
            multicast: MulticastConfig::default(),
            rtcp_to: None,
        }
    }

    /// The default settings for a relay.
    pub fn relay(listen: SocketAddr, to: SocketAddr) -> Self {
        Self::new(Attachment::relay(listen, to))
    }

    /// Finds the mistakes that show without opening a port.
    pub fn check(&self) -> Result<(), Error> {
        self.receiver.check()?;
        let Attachment::Relay { input, outputs } = &self.attachment else {
            require_relay("--format rist", self.receiver.format == Format::Rist)?;
            require_relay("repair --feedback rtcp", self.receiver.feedback == Feedback::Rtcp)?;
            if self.receiver.format != Format::Native {
                return Err(Error::Config(
                    "repair reads standard parity only as a relay; use --listen and --to".into(),
                ));
            }
            return require_relay("--encrypt", self.receiver.encrypt);
        };
        let listen = self.check_input(input)?;
        let is_served = outputs.iter().any(|output| output.serve().is_some());
        require(!is_served, "--serve is for 'airmend protect'; the viewer's end takes --from")?;
        require(
            (1..=MAX_PLAYERS).contains(&outputs.len()),
            format!("--to must be given from 1 to {MAX_PLAYERS} times"),
        )?;
        let extra_ports = self.extra_ports()?;
        let mut players = Vec::new();
        for range in outputs.iter().filter_map(Output::to) {
            require(
                (1..=MAX_CHANNELS).contains(&range.count.into()),
                "--to must be a range of at most 64 ports",
            )?;
            for to in range.addresses() {
                check_destination("--to", listen, to)?;
                require(
                    !players.contains(&to),
                    format!("--to names {to} twice, which would get each packet twice"),
                )?;
                players.push(to);
                if let Some(&extra) = extra_ports.iter().find(|&&extra| leads_to(to, extra)) {
                    return Err(would_loop(to, extra));
                }
            }
        }
        if let Some(rtcp_to) = self.rtcp_to {
            if self.receiver.feedback != Feedback::Rtcp || self.receiver.format != Format::Native {
                return Err(Error::Config("--rtcp-to needs --feedback rtcp, and no --format".into()));
            }
            if rtcp_to.is_ipv6() && listen.is_some_and(|listen| listen.is_ipv4()) {
                return Err(Error::Config("--rtcp-to cannot be IPv6 while --listen is IPv4".into()));
            }
            check_destination("--rtcp-to", listen, rtcp_to)?;
        }
        Ok(())
    }

    /// Returns the port that it listens on, unless it calls.
    fn check_input(&self, input: &Input) -> Result<Option<SocketAddr>, Error> {
        match *input {
            Input::Listen(listen) => {
                require(
                    listen.count == 1,
                    "--listen is one port at repair, whatever range it carries; give the range to --to",
                )?;
                require(
                    self.paths.is_empty(),
                    "--path goes with --from; a relay that listens learns a sender's paths by itself",
                )?;
                Ok(Some(listen.first))
            }
            Input::Call(from) => {
                require(self.receiver.key.is_some(), "--from needs --key-file, the same as protect's")?;
                require(self.paths.len() < PathId::LIMIT, "--path must be given at most 3 times")?;
                for to in self.paths.iter().filter(|path| path.is_found()).map(|path| path.to).chain([from]) {
                    check_destination("--from", None, to)?;
                    require(
                        !airmend_net::is_group(to.ip()),
                        "--from calls one host; to join a group, use --listen",
                    )?;
                }
                Ok(None)
            }
            Input::Feed(_) => Err(Error::Config("only protect can be fed by its program".into())),
        }
    }

    /// Where a relay listens besides the media's port: for agent packets, for standard parity, or for RIST's RTCP.
    pub fn extra_ports(&self) -> Result<Vec<SocketAddr>, Error> {
        let (Some(listen), _) = self.attachment.addresses() else { return Ok(Vec::new()) };
        Ok(PortPlan::new(listen, self.receiver.format, self.repair_port)?.extra().collect())
    }
}
