//! What crosses the interface.

use std::net::{Ipv6Addr, SocketAddr};

/// The outcome of a call. Errors are negative.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AirmendStatus {
    /// It is done. A poll has filled in its result.
    Ok = 0,
    /// A poll has nothing to return.
    Nothing = 1,
    /// Pass on the datagram that you handed in, unchanged, ahead of what `airmend_poll_transmit` returns next.
    Forward = 2,
    /// A pointer is null, a datagram is longer than 65,535 bytes, or a time is past 2^62.
    BadArgument = -1,
    /// An option is unknown, out of its range, or not for this role.
    BadOption = -2,
    /// The system has no random numbers to give.
    NoRandomness = -3,
    /// airmend has a bug. The endpoint can only be freed.
    Broken = -4,
}

/// Which end of the link an endpoint is.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub enum AirmendRole {
    /// Near the camera, as `airmend protect` is.
    Sender = 1,
    /// Near the player, as `airmend repair` is.
    Receiver = 2,
}

/// The settings. Each is as the flag of the same name.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub enum AirmendOptionName {
    /// From 1 to 5000; 100 by default.
    LatencyMs = 1,
    /// The largest IP packet; 1500 by default.
    Mtu = 2,
    /// 1 if the link is IPv6, whose headers are longer.
    Ipv6 = 3,
    /// 1 to encrypt, which needs a key.
    Encrypt = 4,
    /// For a sender: the cap on repair.
    MaxOverheadPercent = 5,
    /// For a sender: 1 to drop whole frames where the link is too slow.
    Shed = 6,
    /// For a sender: the encoder's full rate, in bits a second. With it, the events ask for rates and for key frames.
    MaxBitrate = 7,
    /// From the latency to 5000. By default it is 1000, or the latency if that is given.
    MaxWaitMs = 8,
}

/// One setting.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct AirmendOption {
    /// An `AirmendOptionName`.
    pub name: u32,
    /// Its value.
    pub value: u64,
}

/// An IP address and a port.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct AirmendAddress {
    /// As in `sin6_addr`, where IPv4 is mapped: `::ffff:192.0.2.7`.
    pub ip: [u8; 16],
    /// In the host's byte order.
    pub port: u16,
}

impl From<AirmendAddress> for SocketAddr {
    fn from(address: AirmendAddress) -> Self {
        Self::new(Ipv6Addr::from(address.ip).to_canonical(), address.port)
    }
}

impl From<SocketAddr> for AirmendAddress {
    fn from(address: SocketAddr) -> Self {
        let ip = match address {
            SocketAddr::V4(address) => address.ip().to_ipv6_mapped(),
            SocketAddr::V6(address) => *address.ip(),
        };
        Self { ip: ip.octets(), port: address.port() }
    }
}

/// Where a datagram goes.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AirmendTarget {
    /// Over the link, by the socket that packets come in on.
    Link = 1,
    /// At a receiver to the player, and at a sender back to the camera.
    Application = 2,
}

/// A datagram to send.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct AirmendTransmit {
    /// Where it goes.
    pub target: AirmendTarget,
    /// Whom a receiver sends it to on the link. Otherwise it is zero: a sender knows where its receiver is.
    pub address: AirmendAddress,
    /// They last until the next call with this endpoint.
    pub bytes: *const u8,
    /// How many there are.
    pub length: usize,
}

/// What has happened. Ignore kinds that you do not know.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AirmendEventKind {
    /// The other end is heard.
    PeerUp = 1,
    /// It has fallen silent.
    PeerDown = 2,
    /// A packet came with another key.
    KeyMismatch = 3,
    /// Only one of the two ends encrypts, so nothing is delivered.
    EncryptionMismatch = 4,
    /// The other end speaks the wire version in `value`, which this release does not.
    VersionMismatch = 5,
    /// The encoder should send `value` bits a second.
    TargetBitrate = 6,
    /// The encoder should send a key frame.
    KeyFrameWanted = 7,
}

/// A change to act on, or to tell the operator.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct AirmendEvent {
    /// What has happened.
    pub kind: AirmendEventKind,
    /// What that kind says, or else zero.
    pub value: u64,
}
