//! Turns a received batch and its control messages into datagrams.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::ops::Range;
use std::os::fd::AsFd;

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, SOL_UDP, c_int};

use crate::datagram::{Peer, PortStats, Received};
use crate::sys::batch::{Batch, SLOT};
use crate::sys::control::{self, Plain, RawAddress};

/// What the kernel says of one message.
struct About {
    /// It may have joined datagrams of this size into the message.
    segment: usize,
    class: u8,
    from: Peer,
}

/// One datagram.
#[derive(Debug)]
struct Entry {
    /// Its place in the batch's buffer.
    bytes: Range<usize>,
    class: u8,
    from: Peer,
}

/// Adds an entry for each datagram in the message at this place.
fn add_entries<'a>(
    entries: &mut Vec<Entry>,
    Range { mut start, end }: Range<usize>,
    from: &RawAddress,
    messages: impl Iterator<Item = (c_int, c_int, &'a [u8])>,
    stats: &mut PortStats,
) {
    let mut about = About { segment: SLOT, class: 0, from: control::from_raw(from).into() };
    for (level, kind, body) in messages {
        read_control(&mut about, stats, level, kind, body);
    }
    let About { segment, class, from } = about;
    while end - start > segment {
        entries.push(Entry { bytes: start..start + segment, class, from });
        start += segment;
    }
    entries.push(Entry { bytes: start..end, class, from });
}

#[derive(Debug, Default)]
pub(crate) struct Inbox {
    batch: Batch,
    entries: Vec<Entry>,
}

impl Inbox {
    /// The datagrams of the latest batch, in order.
    pub fn iter(&self) -> impl Iterator<Item = Received<'_>> {
        self.entries.iter().map(|entry| Received {
            bytes: &self.batch.buffer()[entry.bytes.clone()],
            class: entry.class,
            from: entry.from,
        })
    }

    /// Holds one message, as if the kernel had given it.
    #[cfg(fuzzing)]
    pub(crate) fn plant(
        &mut self,
        len: usize,
        from: &RawAddress,
        control: &control::Control,
        control_len: usize,
    ) {
        self.entries.clear();
        add_entries(
            &mut self.entries,
            0..len,
            from,
            control.messages(control_len),
            &mut PortStats::default(),
        );
    }

    pub fn fill(&mut self, socket: &UdpSocket, stats: &mut PortStats) {
        if self.read(socket, 0, stats) == 0 {
            // Errors are only counted. The datagrams that they quote are our own.
            self.read(socket, libc::MSG_ERRQUEUE, stats);
            self.entries.clear();
        }
    }

    /// Returns how many entries it read. An error reads as none: its cause waits in the socket's error queue.
    fn read(&mut self, socket: &UdpSocket, flags: c_int, stats: &mut PortStats) -> usize {
        self.entries.clear();
        let mut slot = 0;
        _ = self.batch.receive(socket.as_fd(), flags, |bytes, from, control, control_len| {
            add_entries(
                &mut self.entries,
                slot..slot + bytes.len(),
                from,
                control.messages(control_len),
                stats,
            );
            slot += SLOT;
        });
        self.entries.len()
    }
}

/// Applies one control message. One that is cut short is ignored.
fn read_control(
    about: &mut About,
    stats: &mut PortStats,
    level: c_int,
    kind: c_int,
    body: &[u8],
) -> Option<()> {
    match (level, kind) {
        (IPPROTO_IP, libc::IP_TOS) => about.class = *body.first()?,
        (IPPROTO_IPV6, libc::IPV6_TCLASS) => about.class = c_int::read(body)? as u8,
        (IPPROTO_IP, libc::IP_PKTINFO) => {
            let local = libc::in_pktinfo::read(body)?.ipi_spec_dst.s_addr;
            about.from.local = Some(Ipv4Addr::from_bits(u32::from_be(local)).into());
        }
        (IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
            let local = IpAddr::from(libc::in6_pktinfo::read(body)?.ipi6_addr.s6_addr);
            about.from.local = Some(local).filter(|local| !local.to_canonical().is_multicast());
        }
        (SOL_UDP, libc::UDP_GRO) => about.segment = (c_int::read(body)? as usize).max(1),
        (SOL_SOCKET, libc::SO_RXQ_OVFL) => {
            stats.overruns += u64::from((c_int::read(body)? as u32).wrapping_sub(stats.overruns as u32));
        }
        (IPPROTO_IP, libc::IP_RECVERR) | (IPPROTO_IPV6, libc::IPV6_RECVERR) => {
            let error = libc::sock_extended_err::read(body)?;
            match error.ee_errno as c_int {
                libc::EMSGSIZE => stats.path_mtu = Some(error.ee_info as usize),
                _ => stats.refused += 1,
            }
        }
        _ => {}
    }
    Some(())
}
