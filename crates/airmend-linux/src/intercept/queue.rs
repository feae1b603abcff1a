//! NFQUEUE: packets that wait in the kernel for our verdict. The numbers are those of `nfnetlink_queue.h`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use airmend_net::sys::sockopt;
use socket2::SockRef;

use super::packet::UdpPacket;
use crate::netlink::{self, Attributes, Netlink, Request};

const PACKET: u16 = 0x300;
const VERDICT: u16 = 0x301;
const CONFIG: u16 = 0x302;

const PACKET_HEADER: u16 = 1;
const VERDICT_HEADER: u16 = 2;
const PAYLOAD: u16 = 10;

const COMMAND: u16 = 1;
const PARAMETERS: u16 = 2;
const MAX_LENGTH: u16 = 3;
const MASK: u16 = 4;
const FLAGS: u16 = 5;

const BIND: [u8; 4] = [1, 0, 0, 0];
const COPY_WHOLE_PACKETS: [u8; 5] = [0, 0, 0xff, 0xff, 2];
const FAIL_OPEN: [u8; 4] = 1u32.to_be_bytes();

/// The most packets taken in one call, so that timers get their turn.
const BATCH: usize = 32;

/// One numbered queue. It needs `CAP_NET_ADMIN`.
///
/// It fails open: packets pass when it is full, and when its owner is gone.
#[derive(Debug)]
pub struct Queue {
    netlink: Netlink,
    header: [u8; 4],
    buffer: Vec<u8>,
}

/// Decides the fate of one packet. Unless it is told otherwise, the packet is dropped.
#[derive(Debug)]
pub struct Verdicts<'a> {
    netlink: &'a mut Netlink,
    header: [u8; 4],
    id: Option<[u8; 4]>,
}

impl Verdicts<'_> {
    /// Lets the packet go on, now. Returns false if it has gone already.
    pub fn accept(&mut self) -> bool {
        self.give(libc::NF_ACCEPT)
    }

    fn give(&mut self, verdict: libc::c_int) -> bool {
        let Some(id) = self.id.take() else { return false };
        let body = [verdict.to_be_bytes(), id];
        // This fails only if the packet is no longer queued, as after its interface has gone.
        _ = self.netlink.send(
            Request {
                kind: VERDICT,
                header: &self.header,
                attributes: &[(VERDICT_HEADER, body.as_flattened())],
            },
            0,
        );
        true
    }
}

impl Queue {
    /// Takes the queue with this number. `PermissionDenied` means that another process has it, or that we may not.
    pub fn open(number: u16, length: u32) -> io::Result<Self> {
        let [high, low] = number.to_be_bytes();
        let mut queue = Self {
            netlink: Netlink::open(libc::NETLINK_NETFILTER)?,
            header: [0, 0, high, low],
            buffer: Vec::new(),
        };
        sockopt::grow_buffers(&SockRef::from(&queue.netlink), 8 << 20)?;
        // Without the flag for offloads, the kernel cuts large packets up and finishes their checksums for us.
        let attributes = [
            (COMMAND, &BIND[..]),
            (PARAMETERS, &COPY_WHOLE_PACKETS),
            (MASK, &FAIL_OPEN),
            (FLAGS, &FAIL_OPEN),
            (MAX_LENGTH, &length.to_be_bytes()),
        ];
        queue
            .netlink
            .query(Request { kind: CONFIG, header: &queue.header, attributes: &attributes }, |_| ())?;
        Ok(queue)
    }

    /// Sets how many packets may wait before further ones pass.
    pub fn set_length(&mut self, length: u32) {
        _ = self.netlink.send(
            Request {
                kind: CONFIG,
                header: &self.header,
                attributes: &[(MAX_LENGTH, &length.to_be_bytes())],
            },
            0,
        );
    }

    /// Hands waiting datagrams to `judge`, and returns whether more may be waiting. What is not sound UDP passes.
    pub fn receive(&mut self, mut judge: impl FnMut(UdpPacket<'_>, &mut Verdicts<'_>)) -> bool {
        for _ in 0..BATCH {
            if self.netlink.receive(&mut self.buffer, libc::MSG_DONTWAIT).is_err() {
                return false;
            }
            for (id, packet) in packets(&self.buffer) {
                let mut verdicts = Verdicts { netlink: &mut self.netlink, header: self.header, id };
                match packet {
                    Some(packet) => judge(packet, &mut verdicts),
                    None => _ = verdicts.accept(),
                }
                verdicts.give(libc::NF_DROP);
            }
        }
        true
    }
}

/// The number of each queued packet in a datagram, and the packet if it is sound UDP.
pub(crate) fn packets(datagram: &[u8]) -> impl Iterator<Item = (Option<[u8; 4]>, Option<UdpPacket<'_>>)> {
    netlink::messages(datagram).filter(|&(kind, ..)| kind == PACKET).map(|(_, _, message)| {
        let attributes = Attributes::after(4, message);
        let id = attributes.get(PACKET_HEADER).and_then(<[u8]>::first_chunk).copied();
        (id, attributes.get(PAYLOAD).and_then(|packet| UdpPacket::parse(packet, true)))
    })
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.netlink.as_fd()
    }
}
