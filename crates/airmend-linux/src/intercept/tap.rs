//! Copies of the UDP packets that leave through an interface. The packets themselves go on untouched.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use airmend_net::UdpPort;
use airmend_net::sys::batch::Batch;
use airmend_net::sys::control::{Control, Plain};
use airmend_net::sys::sockopt;
use libc::{SKF_AD_OFF, SKF_AD_PKTTYPE, SKF_AD_PROTOCOL, SKF_NET_OFF, SOL_PACKET};
use socket2::{Domain, SockFilter, Socket, Type};

use super::fragments::Fragments;
use super::packet::UdpPacket;

/// `virtio_net_hdr`, in which the kernel tells of segmentation offload.
const OFFLOAD_HEADER: usize = 10;
const GSO_UDP_L4: u8 = 5;

/// RTCP's packet types differ from this one only in their last three bits. A NACK may come without a report before it.
const RTCP_TYPES: i32 = 200;

/// Passes outgoing UDP and its fragments, so that the rest of the traffic is never copied. Of what comes in it passes only UDP
/// that starts with `magic` and, with `hears_rtcp`, RTCP.
fn filter(hears_rtcp: bool, magic: Option<[u8; 4]>) -> [SockFilter; 21] {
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
        skip_if(libc::ETH_P_IPV6, 0, 14),
        step(libc::BPF_LDX | libc::BPF_IMM, 40),
        load(libc::BPF_B, SKF_NET_OFF + 6),
        skip_if(libc::IPPROTO_FRAGMENT, 1, 0),
        skip_if(libc::IPPROTO_UDP, 0, 10),
        load(libc::BPF_W, SKF_AD_OFF + SKF_AD_PKTTYPE),
        skip_if(libc::PACKET_OUTGOING.into(), 7, 0),
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_IND, SKF_NET_OFF + 8),
        skip_if(magic.map_or(0, i32::from_be_bytes), if magic.is_some() { 5 } else { 0 }, 0),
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
    fragments: Fragments,
    fragment: Vec<u8>,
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
        let tap = Self {
            socket,
            batch: Batch::default(),
            fragments: Fragments::default(),
            fragment: Vec::new(),
            hears_rtcp,
            overruns: 0.into(),
        };
        tap.watch(interface)?;
        Ok(tap)
    }

    /// Also copies the UDP that comes in with these first bytes, for any host.
    pub fn hear(&self, magic: [u8; 4]) -> io::Result<()> {
        self.socket.attach_filter(&filter(self.hears_rtcp, Some(magic)))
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
    /// An error of the kind `NetworkDown` means that the interface has gone down, and perhaps away. `InvalidInput` means that
    /// a packet for the device to cut up was lost to the tap, as Linux before 6.2 cannot tell of one that is UDP.
    pub fn receive(&mut self, mut take: impl FnMut(UdpPacket<'_>)) -> io::Result<()> {
        self.batch.receive(self.socket.as_fd(), 0, |frame, _, control, control_len| {
            let Some((bytes, segment)) = read(frame, control, control_len) else { return };
            match UdpPacket::parse(bytes, false) {
                Some(packet) => datagrams(packet, segment).for_each(&mut take),
                None => self.fragments.read(bytes, &mut self.fragment).into_iter().for_each(&mut take),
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

/// The datagrams that a packet will be on the wire.
pub(crate) fn datagrams(packet: UdpPacket<'_>, segment: usize) -> impl Iterator<Item = UdpPacket<'_>> {
    let starts = (0..packet.payload.len().max(1)).step_by(segment);
    starts.map(move |start| UdpPacket {
        payload: &packet.payload[start..packet.payload.len().min(start + segment)],
        ..packet
    })
}

/// The IP packet in a frame, and the size of the datagrams that it stands for.
pub(crate) fn read<'a>(frame: &'a [u8], control: &Control, control_len: usize) -> Option<(&'a [u8], usize)> {
    let (offload, frame) = frame.split_first_chunk::<OFFLOAD_HEADER>()?;
    let (_, _, about) = control
        .messages(control_len)
        .find(|&(level, kind, _)| (level, kind) == (SOL_PACKET, libc::PACKET_AUXDATA))?;
    let packet = frame.get(libc::tpacket_auxdata::read(about)?.tp_net.into()..)?;
    let segment = Some(u16::from_ne_bytes([offload[4], offload[5]]))
        .filter(|&size| offload[1] & 0x7f == GSO_UDP_L4 && size > 0);
    Some((packet, segment.map_or(1 << 16, usize::from)))
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
