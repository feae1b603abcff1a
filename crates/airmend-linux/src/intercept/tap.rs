//! Copies of the UDP packets that leave through an interface. The packets themselves go on untouched.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use airmend_net::UdpPort;
use airmend_net::sys::batch::Batch;
use airmend_net::sys::control::{Control, Plain};
use airmend_net::sys::sockopt;
use libc::{SKF_AD_OFF, SKF_AD_PKTTYPE, SKF_AD_PROTOCOL, SKF_NET_OFF, SOL_PACKET};
use socket2::{Domain, SockFilter, Socket, Type};

use super::packet::UdpPacket;

/// `virtio_net_hdr`, in which the kernel tells of segmentation offload.
const OFFLOAD_HEADER: usize = 10;
const GSO_UDP_L4: u8 = 5;

/// RTCP's packet types differ from this one only in their last three bits. A NACK may come without a report before it.
const RTCP_TYPES: i32 = 200;

/// Passes outgoing UDP, so that the rest of the traffic is never copied. Of what comes in it passes only UDP to `port`
/// and, with `hears_rtcp`, RTCP.
fn filter(hears_rtcp: bool, port: Option<u16>) -> [SockFilter; 20] {
    let step = |code: u32, value: i32| SockFilter::new(code as u16, 0, 0, value as u32);
    let load = |size: u32, offset: i32| step(libc::BPF_LD | size | libc::BPF_ABS, offset);
    let skip_if = |value: i32, then, otherwise| {
        SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, then, otherwise, value as u32)
    };
    [
        // Each family leaves the length of its IP header in X.
        load(libc::BPF_W, SKF_AD_OFF + SKF_AD_PROTOCOL),
        skip_if(libc::ETH_P_IP, 0, 3),
        step(libc::BPF_LDX | libc::BPF_B | libc::BPF_MSH, SKF_NET_OFF),
        load(libc::BPF_B, SKF_NET_OFF + 9),
        step(libc::BPF_JMP | libc::BPF_JA, 3),
        skip_if(libc::ETH_P_IPV6, 0, 13),
        step(libc::BPF_LDX | libc::BPF_IMM, 40),
        load(libc::BPF_B, SKF_NET_OFF + 6),
        skip_if(libc::IPPROTO_UDP, 0, 10),
        load(libc::BPF_W, SKF_AD_OFF + SKF_AD_PKTTYPE),
        skip_if(libc::PACKET_OUTGOING.into(), 7, 0),
        step(libc::BPF_LD | libc::BPF_H | libc::BPF_IND, SKF_NET_OFF + 2),
        skip_if(port.map_or(-1, i32::from), 5, 0),
        step(libc::BPF_LD | libc::BPF_IMM, hears_rtcp.into()),
        skip_if(0, 4, 0),
        // The second byte past the UDP header.
        step(libc::BPF_LD | libc::BPF_B | libc::BPF_IND, SKF_NET_OFF + 9),
        step(libc::BPF_ALU | libc::BPF_AND, 0xf8),
        skip_if(RTCP_TYPES, 0, 1),
        step(libc::BPF_RET, -1),
        step(libc::BPF_RET, 0),
    ]
}

/// A packet socket on one interface. It needs `CAP_NET_RAW`.
#[derive(Debug)]
pub struct Tap {
    socket: Socket,
    batch: Batch,
    hears_rtcp: bool,
    overruns: std::cell::Cell<u64>,
}

impl Tap {
    /// Starts watching the interface with this index. With `hears_rtcp` it also copies the RTCP that comes in.
    pub fn open(interface: u32, hears_rtcp: bool) -> io::Result<Self> {
        // With protocol zero it gets nothing until it is bound, by when the filter is on.
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        socket.attach_filter(&filter(hears_rtcp, None))?;
        sockopt::enable(&socket, SOL_PACKET, libc::PACKET_VNET_HDR)?;
        sockopt::enable(&socket, SOL_PACKET, libc::PACKET_AUXDATA)?;
        sockopt::grow_buffers(&socket, UdpPort::WANTED_BUFFER)?;
        let tap = Self { socket, batch: Batch::default(), hears_rtcp, overruns: 0.into() };
        tap.watch(interface)?;
        Ok(tap)
    }

    /// Also copies the UDP that comes in for this port, of any host.
    pub fn hear_port(&self, port: u16) -> io::Result<()> {
        self.socket.attach_filter(&filter(self.hears_rtcp, Some(port)))
    }

    /// Moves to the interface with this index, as when a restart of the radio has made it anew.
    pub fn watch(&self, interface: u32) -> io::Result<()> {
        // Only a socket for all protocols sees what leaves.
        let mut address = libc::sockaddr_ll::zeroed();
        address.sll_family = libc::AF_PACKET as _;
        address.sll_protocol = (libc::ETH_P_ALL as u16).to_be();
        address.sll_ifindex = interface as _;
        // SAFETY: the kernel reads the stated size of `address`.
        sockopt::check(unsafe {
            libc::bind(self.socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as _)
        })
        .map(drop)
    }

    /// Reads a batch, and hands each datagram in it to `take`. A packet that the device will cut up is cut here too.
    ///
    /// An error of the kind `NetworkDown` means that the interface has gone down, and perhaps away.
    pub fn receive(&mut self, mut take: impl FnMut(UdpPacket<'_>)) -> io::Result<()> {
        self.batch.receive(self.socket.as_fd(), 0, |frame, _, control, control_len| {
            for packet in datagrams(frame, control, control_len) {
                take(packet);
            }
        })
    }

    /// The packets that the kernel dropped from the tap because they were not read in time.
    pub fn overruns(&self) -> u64 {
        let [_, dropped] =
            sockopt::get::<[u32; 2]>(&self.socket, SOL_PACKET, libc::PACKET_STATISTICS).unwrap_or_default();
        self.overruns.set(self.overruns.get() + u64::from(dropped));
        self.overruns.get()
    }
}

/// The datagrams that a frame will be on the wire.
pub(crate) fn datagrams<'a>(
    frame: &'a [u8],
    control: &Control,
    control_len: usize,
) -> impl Iterator<Item = UdpPacket<'a>> {
    read(frame, control, control_len).into_iter().flat_map(|(packet, segment)| {
        let starts = (0..packet.payload.len().max(1)).step_by(segment);
        starts.map(move |start| UdpPacket {
            payload: &packet.payload[start..packet.payload.len().min(start + segment)],
            ..packet
        })
    })
}

/// The packet in a frame, and the size of the datagrams that it stands for.
fn read<'a>(frame: &'a [u8], control: &Control, control_len: usize) -> Option<(UdpPacket<'a>, usize)> {
    let (offload, frame) = frame.split_first_chunk::<OFFLOAD_HEADER>()?;
    let (_, _, about) = control
        .messages(control_len)
        .find(|&(level, kind, _)| (level, kind) == (SOL_PACKET, libc::PACKET_AUXDATA))?;
    let packet = UdpPacket::parse(frame.get(libc::tpacket_auxdata::read(about)?.tp_net.into()..)?, false)?;
    let segment = Some(u16::from_ne_bytes([offload[4], offload[5]]))
        .filter(|&size| offload[1] & 0x7f == GSO_UDP_L4 && size > 0);
    Some((packet, segment.map_or(1 << 16, usize::from)))
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
