//! A UDP datagram with its IP header.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use airmend_media::IpFragment;
use etherparse::{
    IpHeaders, IpNumber, Ipv4Header, Ipv6Header, NetSlice, PacketBuilder, SlicedPacket, TransportSlice,
};

/// A bit of a packet's mark that makes our own rules let it by.
pub(super) const MARK: u32 = 0x4000_0000;

/// What an IP header says that routers on the way may act on, beyond the fields of a [`UdpPacket`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct IpFields {
    pub(super) identification: u16,
    pub(super) dont_fragment: bool,
    pub(super) flow_label: u32,
}

impl IpFields {
    pub(super) fn read(packet: &[u8]) -> Self {
        match *packet {
            [0x40..=0x4f, _, _, _, high, low, flags, ..] => Self {
                identification: u16::from_be_bytes([high, low]),
                dont_fragment: flags & 0x40 != 0,
                flow_label: 0,
            },
            [0x60..=0x6f, high, middle, low, ..] => {
                Self { flow_label: u32::from_be_bytes([0, high & 0x0f, middle, low]), ..Self::default() }
            }
            _ => Self::default(),
        }
    }
}

/// The two ends of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ends {
    /// Where it comes from.
    pub source: SocketAddr,
    /// Where it goes.
    pub destination: SocketAddr,
}

impl fmt::Display for Ends {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} -> {}", self.source, self.destination)
    }
}

/// An IP packet's type-of-service byte or traffic class.
pub(super) fn traffic_class(packet: &[u8]) -> u8 {
    if packet[0] >> 4 == 4 { packet[1] } else { packet[0] << 4 | packet[1] >> 4 }
}

/// One datagram, or an [`IpFragment`] in the form of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UdpPacket<'a> {
    /// Its addresses.
    pub ends: Ends,
    /// Its type-of-service byte or traffic class.
    pub class: u8,
    /// Its time to live.
    pub hops: u8,
    /// Its payload.
    pub payload: &'a [u8],
}

impl<'a> UdpPacket<'a> {
    /// Reads an IP packet, unless it is a fragment or not UDP. Offloads leave checksums unfinished on the way out.
    pub(crate) fn parse(packet: &'a [u8], verify_checksum: bool) -> Option<Self> {
        let sliced = SlicedPacket::from_ip(packet).ok()?;
        let Some(TransportSlice::Udp(udp)) = sliced.transport else { return None };
        let verify = verify_checksum && udp.checksum() != 0;
        let (source, destination, hops, checksum): (IpAddr, IpAddr, _, _) = match sliced.net? {
            NetSlice::Ipv4(ip) => {
                let (source, destination) = (ip.header().source(), ip.header().destination());
                let checksum = verify
                    .then(|| udp.to_header().calc_checksum_ipv4_raw(source, destination, udp.payload()).ok());
                (source.into(), destination.into(), ip.header().ttl(), checksum)
            }
            NetSlice::Ipv6(ip) => {
                let (source, destination) = (ip.header().source(), ip.header().destination());
                let checksum = verify
                    .then(|| udp.to_header().calc_checksum_ipv6_raw(source, destination, udp.payload()).ok());
                (source.into(), destination.into(), ip.header().hop_limit(), checksum)
            }
            _ => return None,
        };
        // Its repair would be taken for a fragment's.
        if IpFragment::parse(udp.payload()).is_some() {
            return None;
        }
        let class = traffic_class(packet);

        let ends = Ends {
            source: (source, udp.source_port()).into(),
            destination: (destination, udp.destination_port()).into(),
        };
        checksum.is_none_or(|sum| sum == Some(udp.checksum())).then_some(Self {
            ends,
            class,
            hops,
            payload: udp.payload(),
        })
    }

    /// Writes it as an IP packet with a good checksum.
    pub(crate) fn write(&self, packet: &mut Vec<u8>) -> Option<()> {
        self.write_with(IpFields::default(), packet)
    }

    pub(crate) fn write_with(&self, fields: IpFields, packet: &mut Vec<u8>) -> Option<()> {
        let Ends { source, destination } = self.ends;
        packet.clear();
        PacketBuilder::ip(self.ip_header(fields)?)
            .udp(source.port(), destination.port())
            .write(packet, self.payload)
            .ok()
    }

    /// Its IP header, with no length yet.
    pub(super) fn ip_header(&self, fields: IpFields) -> Option<IpHeaders> {
        let IpFields { identification, dont_fragment, flow_label } = fields;
        let Ends { source, destination } = self.ends;
        Some(match (source.ip(), destination.ip()) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let header =
                    Ipv4Header::new(0, self.hops, IpNumber::UDP, source.octets(), destination.octets())
                        .ok()?;
                let (dscp, ecn) = ((self.class >> 2).try_into().ok()?, (self.class & 3).try_into().ok()?);
                IpHeaders::Ipv4(
                    Ipv4Header { dscp, ecn, identification, dont_fragment, ..header },
                    Default::default(),
                )
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let (source, destination) = (source.octets(), destination.octets());
                let header = Ipv6Header {
                    traffic_class: self.class,
                    flow_label: flow_label.try_into().ok()?,
                    hop_limit: self.hops,
                    source,
                    destination,
                    ..Default::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_survives_writing_and_a_bad_checksum_is_seen_only_on_request() {
        for [source, destination] in
            [["192.0.2.1:5000", "192.0.2.2:6000"], ["[2001:db8::1]:5000", "[ff05::2]:6000"]]
        {
            let ends = Ends { source: source.parse().unwrap(), destination: destination.parse().unwrap() };
            let packet = UdpPacket { ends, class: 0x89, hops: 7, payload: b"video" };
            let mut bytes = Vec::new();
            packet.write(&mut bytes).unwrap();
            assert_eq!(UdpPacket::parse(&bytes, true), Some(packet));
            *bytes.last_mut().unwrap() ^= 1;
            assert!(UdpPacket::parse(&bytes, true).is_none() && UdpPacket::parse(&bytes, false).is_some());
        }
    }
}
