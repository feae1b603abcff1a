//! A short look at the IP packets on all interfaces, to find out where a stream that an agent cannot see has gone.

use std::io;
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use airmend_net::sys::control::Plain;
use etherparse::{IpNumber, LaxSlicedPacket, TransportSlice, UdpHeader};
use socket2::{Domain, Protocol, Socket, Type};

/// The bytes of each packet that are read: its headers, and enough of its payload to tell what it is.
const SNAP_LENGTH: usize = 512;

/// What a packet is. A payload is cut short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Glimpsed<'a> {
    /// A whole UDP datagram.
    Udp {
        /// Its source and destination ports.
        ports: [u16; 2],
        /// The start of its payload.
        payload: &'a [u8],
    },
    /// A part of one.
    UdpFragment {
        /// The start of the payload, if this is the first.
        start: &'a [u8],
    },
    /// A TCP segment.
    Tcp {
        /// Its source and destination ports.
        ports: [u16; 2],
        /// The number of its first byte.
        sequence: u32,
        /// The whole length of its payload.
        len: usize,
        /// The start of its payload.
        payload: &'a [u8],
    },
}

/// One packet that has crossed an interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Glimpse<'a> {
    /// The interface's index.
    pub interface: u32,
    /// Whether it left by that interface, or came in.
    pub is_outgoing: bool,
    /// Its whole length.
    pub len: usize,
    /// What it is.
    pub what: Glimpsed<'a>,
}

/// Hands packets to `take` until the time is up or it has seen that many. It blocks, and needs `CAP_NET_RAW`.
pub fn survey(span: Duration, most_packets: usize, mut take: impl FnMut(Glimpse<'_>)) -> io::Result<()> {
    let every_protocol = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
    let socket = Socket::new(Domain::PACKET, Type::DGRAM, Some(every_protocol))?;
    socket.set_read_timeout(Some(span))?;
    let start = Instant::now();
    let mut buffer = [0u8; SNAP_LENGTH];
    for _ in (0..most_packets).take_while(|_| start.elapsed() < span) {
        let mut from = libc::sockaddr_ll::zeroed();
        let mut from_len = size_of_val(&from) as libc::socklen_t;
        // SAFETY: the kernel writes at most the stated sizes of `buffer` and `from`, and any bytes are valid in both.
        let len = unsafe {
            let data = buffer.as_mut_ptr().cast();
            libc::recvfrom(
                socket.as_raw_fd(),
                data,
                SNAP_LENGTH,
                libc::MSG_TRUNC,
                (&raw mut from).cast(),
                &raw mut from_len,
            )
        };
        let Ok(len) = usize::try_from(len) else { break };
        let is_ip = matches!(i32::from(u16::from_be(from.sll_protocol)), libc::ETH_P_IP | libc::ETH_P_IPV6);
        if let Some(what) = read(&buffer[..len.min(SNAP_LENGTH)], len).filter(|_| is_ip) {
            let is_outgoing = from.sll_pkttype == libc::PACKET_OUTGOING;
            take(Glimpse { interface: from.sll_ifindex as u32, is_outgoing, len, what });
        }
    }
    Ok(())
}

/// `packet` is the start of one that has this length.
pub(crate) fn read(packet: &[u8], whole_len: usize) -> Option<Glimpsed<'_>> {
    let sliced = LaxSlicedPacket::from_ip(packet).ok()?;
    match &sliced.transport {
        Some(TransportSlice::Udp(udp)) => {
            Some(Glimpsed::Udp { ports: [udp.source_port(), udp.destination_port()], payload: udp.payload() })
        }
        Some(TransportSlice::Tcp(tcp)) => Some(Glimpsed::Tcp {
            ports: [tcp.source_port(), tcp.destination_port()],
            sequence: tcp.sequence_number(),
            len: tcp.payload().len() + whole_len.saturating_sub(packet.len()),
            payload: tcp.payload(),
        }),
        _ => {
            let payload = sliced.ip_payload()?;
            (payload.fragmented && payload.ip_number == IpNumber::UDP).then(|| Glimpsed::UdpFragment {
                start: payload.payload.get(UdpHeader::LEN..).unwrap_or_default(),
            })
        }
    }
}
