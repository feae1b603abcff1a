//! NFQUEUE: packets that wait in the kernel for our verdict. The numbers are those of `nfnetlink_queue.h`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use airmend_net::sys::sockopt;
use socket2::SockRef;

use super::packet::{IpFields, UdpPacket};
use super::parking::{PACKET_MARK, PAYLOAD, Parking, Ticket};
use crate::netlink::{self, Attributes, ERROR, Netlink, Request};

const PACKET: u16 = 0x300;
const CONFIG: u16 = 0x302;

const PACKET_HEADER: u16 = 1;
const OFFLOAD_INFO: u16 = 14;

const LACKS_CHECKSUM: u32 = 1;
const IS_MERGED: u32 = 2;

const COMMAND: u16 = 1;
const PARAMETERS: u16 = 2;
const MAX_LENGTH: u16 = 3;
const MASK: u16 = 4;
const FLAGS: u16 = 5;

const BIND: [u8; 4] = [1, 0, 0, 0];
const COPY_WHOLE_PACKETS: [u8; 5] = [0, 0, 0xff, 0xff, 2];
const FAIL_OPEN: [u8; 4] = 1u32.to_be_bytes();
const KEEP_OFFLOADS: [u8; 4] = 4u32.to_be_bytes();

/// One numbered queue. It needs `CAP_NET_ADMIN`.
///
/// It fails open: packets pass when it is full, and when its owner is gone.
#[derive(Debug)]
pub struct Queue {
    parking: Parking,
    buffer: Vec<u8>,
    fragment: Vec<u8>,

    merged: u64,
}

/// Decides the fate of one packet. Unless it is told otherwise, the packet is dropped.
#[derive(Debug)]
pub struct Verdicts<'a> {
    parking: &'a mut Parking,
    ticket: Option<Ticket>,
}

impl Verdicts<'_> {
    /// Lets the packet go on, now. Returns false if it has gone already.
    pub fn accept(&mut self) -> bool {
        self.ticket.take().map(|ticket| self.parking.accept(ticket)).is_some()
    }

    /// Leaves the packet in the kernel for a later verdict, unless it has gone already.
    pub fn park(&mut self) -> Option<Ticket> {
        self.ticket.take()
    }

    /// What the packet's IP header says beyond a [`UdpPacket`], unless it has gone already.
    pub fn fields(&self) -> Option<IpFields> {
        self.ticket.as_ref().map(Ticket::fields)
    }

    /// The way to give verdicts on parked packets.
    pub fn parking(&mut self) -> &mut Parking {
        self.parking
    }
}

impl Queue {
    /// The most packets to take in one call, so that timers get their turn.
    pub const BATCH: u32 = 32;

    /// Takes the queue with this number. `PermissionDenied` means that another process has it, or that we may not.
    pub fn open(number: u16, length: u32) -> io::Result<Self> {
        let mut parking = Parking::new(Netlink::open(libc::NETLINK_NETFILTER)?, number);
        sockopt::grow_buffers(&SockRef::from(&parking.netlink), 8 << 20)?;
        // Without the flag for offloads, the kernel cuts large packets up and finishes their checksums for us.
        let attributes = [
            (COMMAND, &BIND[..]),
            (PARAMETERS, &COPY_WHOLE_PACKETS),
            (MASK, &FAIL_OPEN),
            (FLAGS, &FAIL_OPEN),
            (MAX_LENGTH, &length.to_be_bytes()),
        ];
        parking
            .netlink
            .query(Request { kind: CONFIG, header: &parking.header, attributes: &attributes }, |_| ())?;
        Ok(Self { parking, buffer: Vec::new(), fragment: Vec::new(), merged: 0 })
    }

    /// Sets how many packets may wait, parked ones included, before further ones pass.
    pub fn set_length(&mut self, length: u32) {
        let Parking { netlink, header, .. } = &mut self.parking;
        _ = netlink
            .send(Request { kind: CONFIG, header, attributes: &[(MAX_LENGTH, &length.to_be_bytes())] }, 0);
    }

    /// Has the kernel leave whole the packets that stand for several. In a bridge, those that it cuts lose their Ethernet header.
    pub fn keep_offloads(&mut self) {
        let Parking { netlink, header, .. } = &mut self.parking;
        _ = netlink.send(
            Request { kind: CONFIG, header, attributes: &[(MASK, &KEEP_OFFLOADS), (FLAGS, &KEEP_OFFLOADS)] },
            0,
        );
    }

    /// How many such packets have passed. Nothing says where their datagrams end.
    pub fn merged(&self) -> u64 {
        self.merged
    }

    /// Has what is accepted go through the same table of iptables again, so that none of the host's rules is skipped.
    pub fn set_repeats(&mut self, repeats: bool) {
        self.parking.repeats = repeats;
    }

    /// The way to give verdicts on parked packets.
    pub fn parking(&mut self) -> &mut Parking {
        &mut self.parking
    }

    /// The verdicts that were too large, or found no packet. The kernel empties all queues when any program removes a firewall hook.
    pub fn lost_verdicts(&self) -> u64 {
        self.parking.lost_verdicts
    }

    /// Hands at most `most` waiting datagrams to `judge`, and returns whether more may be waiting. What is not sound UDP passes.
    pub fn receive(&mut self, most: u32, mut judge: impl FnMut(UdpPacket<'_>, &mut Verdicts<'_>)) -> bool {
        for _ in 0..most {
            if self.parking.netlink.receive(&mut self.buffer, libc::MSG_DONTWAIT).is_err() {
                return false;
            }
            self.parking.lost_verdicts +=
                netlink::messages(&self.buffer).filter(|&(kind, ..)| kind == ERROR).count() as u64;
            for (ticket, offloads, bytes) in packets(&self.buffer) {
                let packet = if offloads & IS_MERGED == 0 {
                    UdpPacket::parse(bytes, offloads & LACKS_CHECKSUM == 0)
                        .or_else(|| self.parking.fragments.read(bytes, &mut self.fragment))
                } else {
                    self.merged += 1;
                    None
                };
                self.parking.waiting += 1;
                let mut verdicts = Verdicts { parking: &mut self.parking, ticket: Some(ticket) };
                match packet {
                    Some(packet) => judge(packet, &mut verdicts),
                    None => _ = verdicts.accept(),
                }
                if let Some(ticket) = verdicts.ticket {
                    self.parking.discard(ticket);
                }
            }
        }
        true
    }
}

/// Each queued packet in a datagram, with its flags for offloads and its bytes.
pub(crate) fn packets(datagram: &[u8]) -> impl Iterator<Item = (Ticket, u32, &[u8])> {
    netlink::messages(datagram).filter(|&(kind, ..)| kind == PACKET).filter_map(|(_, _, message)| {
        let attributes = Attributes::after(4, message);
        let id = *attributes.get(PACKET_HEADER)?.first_chunk()?;
        let mark = attributes.u32(PACKET_MARK).map_or(0, u32::from_be);
        let packet = attributes.get(PAYLOAD).unwrap_or_default();
        Some((
            Ticket { id, mark, fields: IpFields::read(packet) },
            attributes.u32(OFFLOAD_INFO).map_or(0, u32::from_be),
            packet,
        ))
    })
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.parking.netlink.as_fd()
    }
}
