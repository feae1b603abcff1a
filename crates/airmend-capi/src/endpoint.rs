//! A sender or a receiver in the interface's terms, in safe code.

use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use airmend_core::{
    BitrateRange, Event, Key, Port, Received, Receiver, ReceiverConfig, ReceiverInput, Sender, SenderConfig,
    SenderInput, Time, TransmitKind, Verdict,
};

use crate::types::{
    AirmendEvent, AirmendEventKind, AirmendOption, AirmendOptionName, AirmendRole, AirmendStatus,
    AirmendTarget, AirmendTransmit,
};

pub type Outcome = Result<AirmendStatus, AirmendStatus>;

/// A sender or a receiver. Only one thread may use it at a time.
pub struct AirmendEndpoint {
    /// Nothing after a panic, which may have left it half changed.
    engine: Option<Engine>,
}

impl AirmendEndpoint {
    /// C may pass any number for an enumeration, so the role and the options' names come as numbers.
    pub(crate) fn new(role: u32, options: &[AirmendOption], key: Option<Key>) -> Result<Self, AirmendStatus> {
        let seed = getrandom::u64().map_err(|_| AirmendStatus::NoRandomness)?;
        let build = || match role {
            _ if role == AirmendRole::Sender as u32 => sender(options, key, seed),
            _ if role == AirmendRole::Receiver as u32 => receiver(options, key, seed),
            _ => None,
        };
        let engine = catch_unwind(AssertUnwindSafe(build)).map_err(|_| AirmendStatus::Broken)?;
        Ok(Self { engine: Some(engine.ok_or(AirmendStatus::BadOption)?) })
    }

    /// Runs one call, and keeps a panic from reaching C.
    pub(crate) fn guard(&mut self, call: impl FnOnce(&mut Engine) -> Outcome) -> AirmendStatus {
        let Some(engine) = &mut self.engine else { return AirmendStatus::Broken };
        match catch_unwind(AssertUnwindSafe(|| call(engine))) {
            Ok(Ok(status) | Err(status)) => status,
            Err(_) => {
                self.engine = None;
                AirmendStatus::Broken
            }
        }
    }
}

fn sender(options: &[AirmendOption], key: Option<Key>, seed: u64) -> Option<Engine> {
    let mut config = SenderConfig::default();
    config.key = key;
    for &AirmendOption { name, value } in options {
        match option_named(name)? {
            AirmendOptionName::LatencyMs => {
                config.latency = Duration::from_millis(value);
                config.is_latency_given = true;
                config.max_wait.get_or_insert(config.latency);
            }
            AirmendOptionName::MaxWaitMs => config.max_wait = Some(Duration::from_millis(value)),
            AirmendOptionName::Mtu => config.mtu = value.try_into().ok()?,
            AirmendOptionName::Ipv6 => config.ipv6 = switch(value)?,
            AirmendOptionName::Encrypt => config.encrypt = switch(value)?,
            AirmendOptionName::MaxOverheadPercent => config.max_overhead = value as f64 / 100.0,
            AirmendOptionName::Shed => config.shed = switch(value)?,
            AirmendOptionName::MaxBitrate => config.encoder.insert(BitrateRange::default()).max = Some(value),
        }
    }
    Some(Engine::Sender(Box::new(config.build(seed).ok()?)))
}

fn receiver(options: &[AirmendOption], key: Option<Key>, seed: u64) -> Option<Engine> {
    let mut config = ReceiverConfig::default();
    config.key = key;
    config.waits_for_start = true;
    for &AirmendOption { name, value } in options {
        match option_named(name)? {
            AirmendOptionName::LatencyMs => {
                config.latency = Duration::from_millis(value);
                config.is_latency_given = true;
                config.max_wait.get_or_insert(config.latency);
            }
            AirmendOptionName::MaxWaitMs => config.max_wait = Some(Duration::from_millis(value)),
            AirmendOptionName::Mtu => config.mtu = value.try_into().ok()?,
            AirmendOptionName::Ipv6 => config.ipv6 = switch(value)?,
            AirmendOptionName::Encrypt => config.encrypt = switch(value)?,
            _ => return None,
        }
    }
    Some(Engine::Receiver(Box::new(config.build(seed).ok()?)))
}

fn option_named(number: u32) -> Option<AirmendOptionName> {
    use AirmendOptionName::*;
    [LatencyMs, Mtu, Ipv6, Encrypt, MaxOverheadPercent, Shed, MaxBitrate, MaxWaitMs]
        .into_iter()
        .find(|&name| name as u32 == number)
}

fn switch(value: u64) -> Option<bool> {
    (value <= 1).then_some(value == 1)
}

pub(crate) enum Engine {
    Sender(Box<Sender>),
    Receiver(Box<Receiver>),
}

impl Engine {
    pub fn handle_application(&mut self, now: Time, bytes: &[u8]) -> AirmendStatus {
        status_of(match self {
            Self::Sender(sender) => sender.handle(now, SenderInput::Media(bytes.into())),
            Self::Receiver(receiver) => receiver.handle(now, ReceiverInput::Reply(bytes.into())),
        })
    }

    pub fn handle_link(&mut self, now: Time, from: SocketAddr, bytes: &[u8]) -> AirmendStatus {
        let received = Received::new(Port::Media, from, bytes);
        status_of(match self {
            Self::Sender(sender) => sender.handle(now, SenderInput::Packet(received)),
            Self::Receiver(receiver) => receiver.handle(now, ReceiverInput::Packet(received)),
        })
    }

    pub fn poll_transmit(&mut self, now: Time) -> Option<AirmendTransmit> {
        let (transmit, for_application) = match self {
            Self::Sender(sender) => (sender.poll_transmit(now)?, TransmitKind::Reply),
            Self::Receiver(receiver) => (receiver.poll_transmit(now)?, TransmitKind::Media),
        };
        Some(AirmendTransmit {
            target: if transmit.kind == for_application {
                AirmendTarget::Application
            } else {
                AirmendTarget::Link
            },
            address: transmit.destination.map(|peer| peer.remote.into()).unwrap_or_default(),
            bytes: transmit.datagram.bytes.as_ptr(),
            length: transmit.datagram.bytes.len(),
        })
    }

    pub fn poll_event(&mut self) -> Option<AirmendEvent> {
        let mut events = std::iter::from_fn(|| match self {
            Self::Sender(sender) => sender.poll_event(),
            Self::Receiver(receiver) => receiver.poll_event(),
        });
        events.find_map(|event| {
            let (kind, value) = match event {
                Event::PeerUp => (AirmendEventKind::PeerUp, 0),
                Event::PeerDown => (AirmendEventKind::PeerDown, 0),
                Event::KeyMismatch => (AirmendEventKind::KeyMismatch, 0),
                Event::EncryptionMismatch => (AirmendEventKind::EncryptionMismatch, 0),
                Event::VersionMismatch { theirs } => (AirmendEventKind::VersionMismatch, theirs.into()),
                Event::TargetBitrate { bits_per_second } => {
                    (AirmendEventKind::TargetBitrate, bits_per_second)
                }
                Event::KeyFrameWanted => (AirmendEventKind::KeyFrameWanted, 0),
                _ => return None,
            };
            Some(AirmendEvent { kind, value })
        })
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        match self {
            Self::Sender(sender) => sender.poll_timeout(),
            Self::Receiver(receiver) => receiver.poll_timeout(),
        }
    }
}

fn status_of(verdict: Verdict) -> AirmendStatus {
    if verdict == Verdict::Forward { AirmendStatus::Forward } else { AirmendStatus::Ok }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_stays_inside_and_ends_the_endpoint() {
        let mut endpoint = AirmendEndpoint::new(AirmendRole::Sender as u32, &[], None).unwrap();
        assert_eq!(endpoint.guard(|_| Ok(AirmendStatus::Ok)), AirmendStatus::Ok);
        assert_eq!(endpoint.guard(|_| panic!("a bug")), AirmendStatus::Broken);
        assert_eq!(endpoint.guard(|_| Ok(AirmendStatus::Ok)), AirmendStatus::Broken);
    }

    #[test]
    fn a_setting_that_cannot_hold_is_refused() {
        use AirmendOptionName::{Encrypt, LatencyMs, MaxWaitMs, Shed};
        let [sender, receiver] = [AirmendRole::Sender as u32, AirmendRole::Receiver as u32];
        for (role, name, value) in [
            (sender, 0, 1),
            (sender, LatencyMs as u32, u64::MAX),
            (receiver, MaxWaitMs as u32, 50),
            (sender, Encrypt as u32, 1),
            (sender, Shed as u32, 2),
            (receiver, Shed as u32, 1),
            (3, LatencyMs as u32, 100),
        ] {
            let outcome = AirmendEndpoint::new(role, &[AirmendOption { name, value }], None);
            assert_eq!(outcome.err(), Some(AirmendStatus::BadOption), "{role}, {name}, {value}");
        }
    }
}
