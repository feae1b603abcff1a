//! Receives a batch of datagrams in one system call.

use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{array, io, ptr};

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, SOL_UDP, c_int};

use super::control::{self, Control, Plain, RawAddress};
use super::{Peer, PortStats};

const BATCH: usize = 16;

/// Any datagram fits, with a tap's headers too. Pages that no datagram reaches are never touched, and so take no memory.
const SLOT: usize = 68 << 10;

/// A datagram in an [`Inbox`].
#[derive(Clone, Copy, Debug)]
pub struct Received<'a> {
    /// The payload.
    pub bytes: &'a [u8],
    /// The type-of-service byte or traffic class.
    pub class: u8,
    /// Its sender.
    pub from: Peer,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    len: usize,
    /// The kernel may join datagrams of this size into one entry.
    segment: usize,
    class: u8,
    from: Peer,
}

impl Entry {
    fn new<'a>(
        len: usize,
        from: &RawAddress,
        messages: impl Iterator<Item = (c_int, c_int, &'a [u8])>,
        stats: &mut PortStats,
    ) -> Self {
        let mut entry = Self { len, segment: SLOT, class: 0, from: control::from_raw(from).into() };
        messages.for_each(|(level, kind, body)| _ = note(&mut entry, stats, level, kind, body));
        entry
    }
}

/// The buffers for one `recvmmsg`, on any kind of socket.
#[derive(Debug)]
pub(crate) struct Batch {
    slots: Vec<u8>,
    controls: Box<[Control; BATCH]>,
}

impl Default for Batch {
    fn default() -> Self {
        Self { slots: vec![0; BATCH * SLOT], controls: Box::new([Control::EMPTY; BATCH]) }
    }
}

impl Batch {
    /// Hands to `take` each message's bytes, its sender, and its control messages with their length.
    pub fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
        flags: c_int,
        mut take: impl FnMut(&[u8], &RawAddress, &Control, usize),
    ) -> io::Result<()> {
        let mut addresses = [RawAddress::zeroed(); BATCH];
        let base = self.slots.as_mut_ptr();
        let mut data: [_; BATCH] = array::from_fn(|index| libc::iovec {
            iov_base: base.wrapping_add(index * SLOT).cast(),
            iov_len: SLOT,
        });
        let mut parts = addresses.iter_mut().zip(&mut data).zip(self.controls.iter_mut());
        let mut messages: [_; BATCH] = array::from_fn(|_| {
            let message =
                |((address, data), control)| control::message(address, data, control, size_of::<Control>());
            parts.next().map_or_else(Plain::zeroed, message)
        });
        // SAFETY: every message points at buffers of the lengths that it states, and all outlive the call.
        let count = unsafe {
            libc::recvmmsg(socket.as_raw_fd(), messages.as_mut_ptr(), BATCH as _, flags as _, ptr::null_mut())
        };
        for (index, message) in messages.iter().enumerate().take(crate::sockopt::check(count)? as usize) {
            let bytes = &self.slots[index * SLOT..][..SLOT.min(message.msg_len as usize)];
            take(bytes, &addresses[index], &self.controls[index], message.msg_hdr.msg_controllen as _);
        }
        Ok(())
    }
}

/// Holds one batch of datagrams. One inbox can serve any number of ports.
#[derive(Debug, Default)]
pub struct Inbox {
    batch: Batch,
    entries: Vec<Entry>,
}

impl Inbox {
    /// The datagrams of the latest batch, in order.
    pub fn iter(&self) -> impl Iterator<Item = Received<'_>> {
        self.entries.iter().zip(self.batch.slots.chunks(SLOT)).flat_map(
            |(&Entry { len, segment, class, from }, slot)| {
                let starts = (0..len.max(1)).step_by(segment);
                starts.map(move |start| Received {
                    bytes: &slot[start..len.min(start + segment)],
                    class,
                    from,
                })
            },
        )
    }

    /// Holds one entry, as if the kernel had given it.
    #[cfg(fuzzing)]
    pub(crate) fn plant(&mut self, len: usize, from: &RawAddress, control: &Control, control_len: usize) {
        self.entries = vec![Entry::new(len, from, control.messages(control_len), &mut PortStats::default())];
    }

    pub(super) fn clear(&mut self) {
        self.entries.clear();
    }

    /// Returns how many entries it read. An error reads as none: its cause waits in the socket's error queue.
    pub(super) fn fill(&mut self, socket: BorrowedFd<'_>, flags: c_int, stats: &mut PortStats) -> usize {
        self.entries.clear();
        _ = self.batch.receive(socket, flags, |bytes, from, control, control_len| {
            self.entries.push(Entry::new(bytes.len(), from, control.messages(control_len), stats));
        });
        self.entries.len()
    }
}

fn note(entry: &mut Entry, stats: &mut PortStats, level: c_int, kind: c_int, body: &[u8]) -> Option<()> {
    match (level, kind) {
        (IPPROTO_IP, libc::IP_TOS) => entry.class = *body.first()?,
        (IPPROTO_IPV6, libc::IPV6_TCLASS) => entry.class = c_int::read(body)? as u8,
        (IPPROTO_IP, libc::IP_PKTINFO) => {
            let local = libc::in_pktinfo::read(body)?.ipi_spec_dst.s_addr;
            entry.from.local = Some(Ipv4Addr::from_bits(u32::from_be(local)).into());
        }
        (IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
            let local = IpAddr::from(libc::in6_pktinfo::read(body)?.ipi6_addr.s6_addr);
            entry.from.local = Some(local).filter(|local| !local.to_canonical().is_multicast());
        }
        (SOL_UDP, libc::UDP_GRO) => entry.segment = (c_int::read(body)? as usize).max(1),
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
