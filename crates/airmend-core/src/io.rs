//! What goes into a sender or a receiver, and what comes out.

use core::net::{IpAddr, SocketAddr};

/// The ECN field of the traffic class (RFC 3168). It is about one packet, so agent packets never copy it.
pub(crate) const ECN_BITS: u8 = 0b11;

/// A UDP payload and its traffic class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    /// The payload, at most 65,535 bytes.
    pub bytes: &'a [u8],
    /// The IPv4 type-of-service byte, or the IPv6 traffic class.
    pub class: u8,
}

impl<'a> From<&'a [u8]> for Datagram<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self { bytes, class: 0 }
    }
}

/// The bytes of IP and UDP header on each datagram.
pub(crate) const fn header_bytes(ipv6: bool) -> usize {
    if ipv6 { 48 } else { 28 }
}

/// One of the network paths between a sender and its receiver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PathId(u8);

impl PathId {
    /// The path that the media takes without airmend.
    pub const PRIMARY: Self = Self(0);

    /// The most paths of one flow.
    pub const LIMIT: usize = 4;

    /// The primary path for 0, and from 1 on the [further ones](crate::SenderConfig::further_paths).
    pub fn from_index(index: usize) -> Option<Self> {
        (index < Self::LIMIT).then_some(Self(index as u8))
    }

    /// Its place among a flow's paths.
    pub fn index(self) -> usize {
        self.0.into()
    }

    /// Every path that there can be.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..Self::LIMIT as u8).map(Self)
    }
}

/// Where a datagram came from, and so where a reply goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PeerAddr {
    /// The far end.
    pub remote: SocketAddr,
    /// The address that it wrote to, on a socket bound to all addresses. A reply must come from there.
    pub local: Option<IpAddr>,
}

impl From<SocketAddr> for PeerAddr {
    fn from(remote: SocketAddr) -> Self {
        Self { remote, local: None }
    }
}

/// Which of a flow's UDP ports a datagram arrived on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Port {
    /// The media's own port. With [`PathKind::Shared`](crate::PathKind::Shared) agent packets use it too.
    #[default]
    Media,
    /// A separate port for agent packets.
    Repair,
    /// One of the further ports of a standard [`Format`](crate::Format): for parity, or for RIST's RTCP.
    Parity,
}

/// A datagram from the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Received<'a> {
    /// The path that it took, as far as the caller knows. An envelope names its own.
    pub path: PathId,
    /// The port that it arrived on.
    pub port: Port,
    /// Who sent it.
    pub from: PeerAddr,
    /// What it holds.
    pub datagram: Datagram<'a>,
}

impl<'a> Received<'a> {
    /// A datagram that took the primary path.
    pub fn new(port: Port, from: impl Into<PeerAddr>, datagram: impl Into<Datagram<'a>>) -> Self {
        Self { path: PathId::PRIMARY, port, from: from.into(), datagram: datagram.into() }
    }
}

/// What the caller does with the datagram that it has just handed in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Pass it on unchanged, ahead of anything that `poll_transmit` returns next.
    Forward,
    /// Nothing. If it is to go anywhere, `poll_transmit` will return it. Inputs without a datagram get this too.
    Consumed,
    /// Drop it and count it as a stray: it does not belong to this flow.
    Drop,
}

/// What a [`Transmit`] is, and so which port it goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TransmitKind {
    /// A media packet that was held or recovered. It goes where forwarded ones go.
    Media,
    /// A media packet that is sent again as it was, to the media's port.
    Retransmission,
    /// An agent packet from the sender: FEC or control. It goes to the repair port, or the media's if there is none.
    Repair,
    /// Standard parity.
    Parity {
        /// How far its port lies above the media's.
        port_offset: u16,
    },
    /// A RIST sender's RTCP. It goes to the port above the media's.
    Rtcp,
    /// A receiver's report, arrival times or NACK. It leaves by the port that the sender writes its own such packets to.
    Feedback,
    /// A packet of the tunnel that further paths and encryption need. From a sender it goes to the media's port on its
    /// path, and from a receiver to its destination, from the media's port.
    Envelope,
    /// A datagram from the player that came in an envelope or an agent packet. It goes back to the camera.
    Reply,
}

/// A datagram for the caller to send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Transmit<'a> {
    /// The path to take.
    pub path: PathId,
    /// What it is.
    pub kind: TransmitKind,
    /// Where a receiver's feedback or envelope goes. The other kinds go where the caller was set up to send them.
    pub destination: Option<PeerAddr>,
    /// For media that a receiver delivers, and for a reply, its place among the flow's ports.
    pub channel: usize,
    /// What to send.
    pub datagram: Datagram<'a>,
    /// Whether it is a retransmission or holds a repair symbol.
    pub(crate) fills_gap: bool,
}

/// What a further path is used for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum PathRole {
    /// Only for what the others would lose or bring too late.
    #[default]
    Backup,
    /// For each packet that it brings sooner than the others, so that their capacities add up.
    Share,
    /// For a copy of everything.
    Copy,
}

impl PathRole {
    /// Every role.
    pub const ALL: &[Self] = &[Self::Backup, Self::Share, Self::Copy];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Backup => "backup",
            Self::Share => "share",
            Self::Copy => "copy",
        }
    }
}
