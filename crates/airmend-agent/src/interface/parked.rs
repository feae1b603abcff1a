//! One flow's packets that wait in the kernel's queue while the protocol holds them.
//!
//! Each goes on by a verdict, from where it was taken. A datagram that never waited here, because it was recovered or
//! rewritten, goes on in the place of one that is no longer needed: an agent packet, or media that was shed.

use std::collections::VecDeque;

use airmend_core::flows::FlowAddr;
use airmend_core::{Datagram, Time};
use airmend_linux::intercept::{IpFields, Parking, Ticket, UdpPacket};
use airmend_media::IpFragment;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::host::to_udp_packet;
use super::reassembly::{Arrival, Reassembly};

/// The most agent packets that are kept. A receiver's decoder tracks half as many missing ones.
const MAX_CARRIERS: usize = 1024;

struct Entry {
    ticket: Ticket,
    /// Of a media packet's bytes and class.
    hash: u64,
    at: Time,
}

#[derive(Default)]
pub(super) struct Parked {
    media: VecDeque<Entry>,
    carriers: VecDeque<Entry>,
    /// The time to live and the further fields of the flow's latest media packet.
    header: (u8, IpFields),
    /// Nothing where the kernel could not forward a datagram that is larger than the MTU. Each fragment then goes on by itself.
    reassembly: Option<Reassembly>,
}

fn hash(bytes: &[u8], class: u8) -> u64 {
    xxh3_64_with_seed(bytes, class.into())
}

impl Parked {
    pub fn new(may_reassemble: bool) -> Self {
        Self { reassembly: may_reassemble.then(Reassembly::default), ..Self::default() }
    }

    /// Takes note of a media packet's header, whether or not the packet waits.
    pub fn learn_header(&mut self, packet: &UdpPacket<'_>, fields: IpFields) {
        self.header = (packet.hops, fields);
    }

    pub fn add_media(&mut self, now: Time, ticket: Ticket, packet: &UdpPacket<'_>) {
        self.media.push_back(Entry { ticket, hash: hash(packet.payload, packet.class), at: now });
    }

    /// Keeps an agent packet, for a recovered one to take its place.
    pub fn add_carrier(&mut self, now: Time, ticket: Ticket, parking: &mut Parking) {
        self.carriers.push_back(Entry { ticket, hash: 0, at: now });
        discard_while(&mut self.carriers, parking, |all| all.len() > MAX_CARRIERS);
    }

    /// Lets a datagram go on in an agent packet's place. Returns false if there is none.
    pub fn inject(&mut self, addr: FlowAddr, datagram: Datagram<'_>, parking: &mut Parking) -> bool {
        // An older one may be gone, as the kernel empties its queues when a firewall's hooks change.
        let carrier = self.carriers.pop_back();
        match self.reassembly.as_mut().zip(IpFragment::parse(datagram.bytes)) {
            Some((reassembly, fragment)) => {
                let packet = to_udp_packet(addr, self.header.0, datagram);
                carrier
                    .map(|entry| {
                        reassembly.add(&packet, &fragment, Arrival::Recovered(entry.ticket), parking)
                    })
                    .is_some()
            }
            None => self.replace(carrier, addr, datagram, parking),
        }
    }

    /// Lets a datagram go on as itself, or else in the place of the oldest media packet.
    pub fn send(&mut self, addr: FlowAddr, datagram: Datagram<'_>, parking: &mut Parking) -> bool {
        self.accept(addr, datagram, parking) || {
            let oldest = self.media.pop_front();
            self.replace(oldest, addr, datagram, parking)
        }
    }

    /// Drops the oldest, until no more than this many media packets and agent packets are left.
    pub fn keep(&mut self, media: usize, carriers: usize, parking: &mut Parking) {
        discard_while(&mut self.media, parking, |all| all.len() > media);
        discard_while(&mut self.carriers, parking, |all| all.len() > carriers);
    }

    /// Drops all that have waited for longer than this.
    pub fn expire(&mut self, now: Time, longest: std::time::Duration, parking: &mut Parking) {
        for entries in [&mut self.media, &mut self.carriers] {
            discard_while(entries, parking, |all| {
                all.front().is_some_and(|oldest| now - oldest.at > longest)
            });
        }
    }

    /// Lets a datagram go on as itself. Returns false if it has not waited here.
    pub fn accept(&mut self, addr: FlowAddr, datagram: Datagram<'_>, parking: &mut Parking) -> bool {
        let wanted = hash(datagram.bytes, datagram.class);
        let index = self.media.iter().position(|entry| entry.hash == wanted);
        let Some(entry) = index.and_then(|index| self.media.remove(index)) else { return false };
        self.pass(&to_udp_packet(addr, self.header.0, datagram), entry.ticket, parking);
        true
    }

    /// Lets a packet go on whose turn it is. A fragment may wait for the rest of its datagram.
    pub fn pass(&mut self, packet: &UdpPacket<'_>, ticket: Ticket, parking: &mut Parking) {
        match self.reassembly.as_mut().zip(IpFragment::parse(packet.payload)) {
            Some((reassembly, fragment)) => reassembly.add(packet, &fragment, Arrival::Own(ticket), parking),
            None => parking.accept(ticket),
        }
    }

    /// Leaves nothing in the queue.
    pub fn clear(&mut self, parking: &mut Parking) {
        self.keep(0, 0, parking);
        self.reassembly.iter_mut().for_each(|reassembly| reassembly.release(parking));
    }

    fn replace(
        &self,
        entry: Option<Entry>,
        addr: FlowAddr,
        datagram: Datagram<'_>,
        parking: &mut Parking,
    ) -> bool {
        let (ttl, fields) = self.header;
        entry
            .map(|entry| parking.replace(entry.ticket, &to_udp_packet(addr, ttl, datagram), fields))
            .is_some()
    }
}

fn discard_while(
    entries: &mut VecDeque<Entry>,
    parking: &mut Parking,
    is_over: impl Fn(&VecDeque<Entry>) -> bool,
) {
    while is_over(entries)
        && let Some(oldest) = entries.pop_front()
    {
        parking.discard(oldest.ticket);
    }
}
