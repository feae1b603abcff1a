//! Holds a datagram's fragments until the last, and passes the datagram on whole if one of them had to be recovered.
//!
//! Recent kernels let no fragment take the place of an agent packet. They take a whole datagram of any size, which a host can
//! deliver, or route over IPv4.

use airmend_linux::intercept::{IpFields, Parking, Ticket, UdpPacket};
use airmend_media::IpFragment;

/// A datagram has no more fragments than this at the least MTU.
const MOST_FRAGMENTS: usize = 128;

/// How a fragment has come.
pub(super) enum Arrival {
    /// By itself, and it waits in the queue.
    Own(Ticket),
    /// It was recovered, from this agent packet.
    Recovered(Ticket),
}

#[derive(Default)]
pub(super) struct Reassembly {
    id: u32,
    /// The datagram so far, from its UDP header on.
    bytes: Vec<u8>,
    fragments: Vec<Ticket>,
    /// The agent packet whose place it takes, once a fragment has been recovered.
    carrier: Option<Ticket>,
}

impl Reassembly {
    /// Takes the next fragment in the sender's order. `packet` is what stands for it.
    pub fn add(
        &mut self,
        packet: &UdpPacket<'_>,
        fragment: &IpFragment<'_>,
        arrival: Arrival,
        parking: &mut Parking,
    ) {
        let is_next = fragment.id == self.id && usize::from(fragment.offset) == self.bytes.len();
        if !is_next || self.fragments.len() == MOST_FRAGMENTS {
            self.release(parking);
        }
        match arrival {
            Arrival::Own(ticket) => self.fragments.push(ticket),
            Arrival::Recovered(ticket) => {
                self.carrier.replace(ticket).into_iter().for_each(|spare| parking.discard(spare))
            }
        }
        if usize::from(fragment.offset) != self.bytes.len() {
            return self.release(parking);
        }
        self.id = fragment.id;
        self.bytes.extend_from_slice(fragment.bytes);
        if fragment.has_more {
            return;
        }
        let whole = IpFragment { offset: 0, bytes: &self.bytes, ..*fragment };
        if let Some(payload) = whole.payload_start()
            && let Some(carrier) = self.carrier.take()
        {
            self.fragments.drain(..).for_each(|ticket| parking.discard(ticket));
            parking.replace(carrier, &UdpPacket { payload, ..*packet }, IpFields::default());
        }
        self.release(parking);
    }

    /// Lets the fragments that are held go on as they came.
    pub fn release(&mut self, parking: &mut Parking) {
        self.fragments.drain(..).for_each(|ticket| parking.accept(ticket));
        self.carrier.take().into_iter().for_each(|ticket| parking.discard(ticket));
        self.bytes.clear();
    }
}
