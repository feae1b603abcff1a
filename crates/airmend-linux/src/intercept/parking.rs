//! Verdicts on queued packets, now or later. The numbers are those of `nfnetlink_queue.h`.

use airmend_media::IpFragment;

use super::fragments::{self, Fragments};
use super::packet::{IpFields, MARK, UdpPacket};
use crate::netlink::{Netlink, Request};

const VERDICT: u16 = 0x301;

const VERDICT_HEADER: u16 = 2;
pub(super) const PACKET_MARK: u16 = 3;
pub(super) const PAYLOAD: u16 = 10;

/// The length of a netlink attribute has 16 bits, and counts its header.
const LARGEST_PAYLOAD: usize = 65_531;

/// A packet that waits in the kernel. It goes on from where it was taken, so it meets the same firewall, NAT and route.
#[derive(Debug)]
#[must_use = "the packet waits until it is given a verdict"]
pub struct Ticket {
    pub(super) id: [u8; 4],
    pub(super) mark: u32,
    pub(super) fields: IpFields,
}

impl Ticket {
    /// What its IP header says beyond a [`UdpPacket`].
    pub fn fields(&self) -> IpFields {
        self.fields
    }
}

/// Gives verdicts on the packets of one [`Queue`](super::Queue) that were parked.
#[derive(Debug)]
pub struct Parking {
    pub(super) netlink: Netlink,
    pub(super) header: [u8; 4],
    pub(super) repeats: bool,
    /// The packets that have been read and have no verdict yet.
    pub(super) waiting: u32,
    pub(super) lost_verdicts: u64,
    pub(super) fragments: Fragments,
    scratch: Vec<u8>,
}

impl Parking {
    pub(super) fn new(netlink: Netlink, queue: u16) -> Self {
        let [high, low] = queue.to_be_bytes();
        Self {
            netlink,
            header: [0, 0, high, low],
            repeats: false,
            waiting: 0,
            lost_verdicts: 0,
            fragments: Fragments::default(),
            scratch: Vec::new(),
        }
    }

    /// How many packets are parked.
    pub fn waiting(&self) -> u32 {
        self.waiting
    }

    /// Lets a packet go on as it came.
    pub fn accept(&mut self, ticket: Ticket) {
        self.scratch.clear();
        self.let_go(ticket);
    }

    /// Lets another datagram go on in a packet's place. Both must have the same destination address.
    ///
    /// `like` are the fields of the flow's own packets. The identification stays the ticket's, so that it is unique.
    pub fn replace(&mut self, ticket: Ticket, packet: &UdpPacket<'_>, like: IpFields) {
        let fields = IpFields { identification: ticket.fields.identification, ..like };
        let written = match IpFragment::parse(packet.payload) {
            Some(fragment) if self.fragments.has_passed(packet.ends, &fragment) => None,
            Some(fragment) => fragments::write(packet, &fragment, fields, &mut self.scratch),
            None => packet.write_with(fields, &mut self.scratch),
        };
        match written {
            Some(()) if self.scratch.len() > LARGEST_PAYLOAD => {
                self.lost_verdicts += 1;
                self.discard(ticket)
            }
            Some(()) => self.let_go(ticket),
            None => self.discard(ticket),
        }
    }

    /// Drops a packet.
    pub fn discard(&mut self, ticket: Ticket) {
        self.scratch.clear();
        self.give(libc::NF_DROP, ticket);
    }

    fn let_go(&mut self, ticket: Ticket) {
        self.give(if self.repeats { libc::NF_REPEAT } else { libc::NF_ACCEPT }, ticket);
    }

    /// The scratch buffer holds the new packet, or is empty.
    fn give(&mut self, verdict: libc::c_int, ticket: Ticket) {
        self.waiting -= 1;
        let body = [verdict.to_be_bytes(), ticket.id];
        let mark = (ticket.mark | MARK).to_be_bytes();
        let all =
            [(PACKET_MARK, &mark[..]), (VERDICT_HEADER, body.as_flattened()), (PAYLOAD, &self.scratch[..])];
        let first = if verdict == libc::NF_REPEAT { 0 } else { 1 };
        let end = if self.scratch.is_empty() { 2 } else { 3 };
        // A packet that is no longer queued, as after its interface has gone, brings an error message instead.
        _ = self
            .netlink
            .send(Request { kind: VERDICT, header: &self.header, attributes: &all[first..end] }, 0);
    }
}
