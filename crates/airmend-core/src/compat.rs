//! The names and calls of release 0.1, as thin wrappers over today's.
#![allow(deprecated)]

use core::net::{IpAddr, Ipv4Addr, SocketAddr};

pub use crate::config::PathKind as Path;
use crate::config::{ConfigError, Format, ReceiverConfig, SenderConfig};
use crate::io::{Datagram, PathId, PeerAddr, Port, Received, TransmitKind};
use crate::path::{PathEstimate, RadioSample};
use crate::receiver::{Receiver, ReceiverInput};
use crate::sender::{Sender, SenderInput};
use crate::time::Time;

/// The settings of either agent.
#[deprecated = "use `SenderConfig` or `ReceiverConfig`"]
pub type Config = SenderConfig;

/// What a sender believes about its link.
#[deprecated = "renamed to `PathEstimate`"]
pub type Signals = PathEstimate;

/// Something that a receiver wants sent.
#[deprecated = "use `Receiver::poll_transmit`"]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output<'a> {
    /// The next media packet, for the player.
    Deliver(Datagram<'a>),
    /// An agent packet, for the sending agent.
    Feedback(Datagram<'a>),
}

impl SenderConfig {
    /// Whether media packets are marked, shed or paced.
    #[deprecated = "renamed to `holds_media`"]
    pub fn alters_sources(&self) -> bool {
        self.holds_media()
    }
}

impl Sender {
    /// A sender that has seen nothing.
    #[deprecated = "use `SenderConfig::build`"]
    pub fn new(config: Config, seed: u64) -> Result<Self, ConfigError> {
        config.build(seed)
    }

    /// Takes note of a media packet that the caller has sent.
    #[deprecated = "use `handle` with `SenderInput::Media`"]
    pub fn on_source(&mut self, now: Time, source: Datagram<'_>) {
        self.handle(now, SenderInput::ObservedMedia(source));
    }

    /// Takes over a media packet. Unless it is shed, it comes out of [`poll`](Self::poll).
    #[deprecated = "use `handle` with `SenderInput::Media`"]
    pub fn take_source(&mut self, now: Time, source: Datagram<'_>) {
        self.hold_media(now, source);
    }

    /// Has the next [`poll`](Self::poll) send every media packet that it still holds.
    #[deprecated = "use `handle` with `SenderInput::Shutdown`"]
    pub fn finish(&mut self) {
        self.handle(Time::ZERO, SenderInput::Shutdown);
    }

    /// Takes note that this host dropped a media packet for lack of room.
    #[deprecated = "use `handle` with `SenderInput::LocalDrop`"]
    pub fn on_local_drop(&mut self, now: Time) {
        self.handle(now, SenderInput::LocalDrop { path: PathId::PRIMARY });
    }

    /// Lowers the MTU. It stays at 576 or more.
    #[deprecated = "use `handle` with `SenderInput::Mtu`"]
    pub fn lower_mtu(&mut self, mtu: usize) {
        self.handle(Time::ZERO, SenderInput::Mtu { path: PathId::PRIMARY, mtu });
    }

    /// Takes a reading of how many packets wait in the caller's own socket or queueing discipline.
    #[deprecated = "use `handle` with `SenderInput::Backlog`"]
    pub fn on_backlog(&mut self, now: Time, packets: f64) {
        self.handle(now, SenderInput::Backlog { path: PathId::PRIMARY, packets });
    }

    /// Takes a reading from the radio.
    #[deprecated = "use `handle` with `SenderInput::Radio`"]
    pub fn on_radio(&mut self, now: Time, sample: RadioSample) {
        self.handle(now, SenderInput::Radio { path: PathId::PRIMARY, sample });
    }

    /// Takes a receiver's packet, or with a standard format a player's RTCP. Returns whether it was of use.
    #[deprecated = "use `handle` with `SenderInput::Packet`"]
    pub fn on_feedback(&mut self, now: Time, datagram: &[u8]) -> bool {
        let before = self.stats().feedback_packets;
        self.receive_feedback(now, datagram);
        self.stats().feedback_packets > before
    }

    /// Hands to `send` all that is due by now, but for standard parity.
    #[deprecated = "use `poll_transmit`"]
    pub fn poll(&mut self, now: Time, mut send: impl FnMut(Datagram<'_>)) {
        self.run_timers(now);
        if self.config().format == Format::Native {
            while let Some(transmit) = self.pop_transmit() {
                send(transmit.datagram);
            }
        }
    }

    /// Hands to `send` the standard parity that is due, and how far its port lies above the media's.
    #[deprecated = "use `poll_transmit`"]
    pub fn poll_parity(&mut self, now: Time, mut send: impl FnMut(u16, Datagram<'_>)) {
        if self.config().format == Format::Native {
            return;
        }
        while let Some(transmit) = self.poll_transmit(now) {
            if let TransmitKind::Parity { port_offset } = transmit.kind {
                send(port_offset, transmit.datagram);
            }
        }
    }

    /// When [`poll`](Self::poll) is next needed.
    #[deprecated = "renamed to `poll_timeout`"]
    pub fn deadline(&self) -> Option<Time> {
        self.poll_timeout()
    }

    /// What it believes about the link.
    #[deprecated = "renamed to `estimate`"]
    pub fn signals(&self) -> &Signals {
        self.estimate()
    }
}

/// These calls leave addresses to the caller, so their feedback is made out to no address in particular.
const ANYWHERE: PeerAddr =
    PeerAddr { remote: SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0), local: None };

impl Receiver {
    /// A receiver that has seen nothing.
    #[deprecated = "use `ReceiverConfig::build`"]
    pub fn new(config: Config, seed: u64) -> Result<Self, ConfigError> {
        config.check()?;
        ReceiverConfig::from(&config).build(seed)
    }

    /// Takes any datagram from the link. Returns whether it was the sending agent's newest packet.
    #[deprecated = "use `handle` with `ReceiverInput::Packet`"]
    pub fn on_datagram(&mut self, now: Time, datagram: Datagram<'_>, output: impl FnMut(Output<'_>)) -> bool {
        let is_newest = self.receive_unfiltered(now, datagram);
        self.drain(output);
        is_newest
    }

    /// Takes a packet from one of the ports of a standard [`Format`].
    #[deprecated = "use `handle` with `ReceiverInput::Packet`"]
    pub fn on_parity(&mut self, now: Time, packet: &[u8], output: impl FnMut(Output<'_>)) {
        self.handle(now, ReceiverInput::Packet(Received::new(Port::Parity, ANYWHERE, packet)));
        self.drain(output);
    }

    /// A hello for an address whose media is being refused.
    #[deprecated = "`handle` greets such an address by itself"]
    pub fn hello(&mut self, now: Time) -> Option<&[u8]> {
        self.write_hello(now)
    }

    /// Takes note that feedback now goes to another address, which has yet to earn any.
    #[deprecated = "`handle` follows the sender's address by itself"]
    pub fn on_new_path(&mut self) {
        self.reset_amplification_limit();
    }

    /// Hands to `output` all that is due by now.
    #[deprecated = "use `poll_transmit`"]
    pub fn poll(&mut self, now: Time, output: impl FnMut(Output<'_>)) {
        self.run_timers(now, Some(ANYWHERE));
        self.drain(output);
    }

    /// When [`poll`](Self::poll) is next needed.
    #[deprecated = "renamed to `poll_timeout`"]
    pub fn deadline(&self) -> Option<Time> {
        self.poll_timeout()
    }

    /// Hands on all that it holds without waiting further.
    #[deprecated = "use `handle` with `ReceiverInput::Shutdown`"]
    pub fn finish(&mut self, now: Time, output: impl FnMut(Output<'_>)) {
        self.handle(now, ReceiverInput::Shutdown);
        self.drain(output);
    }

    fn drain(&mut self, mut output: impl FnMut(Output<'_>)) {
        while let Some(transmit) = self.pop_transmit() {
            match transmit.kind {
                TransmitKind::Feedback => output(Output::Feedback(transmit.datagram)),
                _ => output(Output::Deliver(transmit.datagram)),
            }
        }
    }
}
