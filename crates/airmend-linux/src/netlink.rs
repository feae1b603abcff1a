//! Requests and replies over netlink. The libraries do the socket and the parsing; this adds the round trip.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NetlinkBuffer, NlasIterator};
use netlink_sys::Socket;

const HEADER: usize = 16;
pub(crate) const ERROR: u16 = 2;
const DONE: u16 = 3;

/// Fits the largest message: a queued packet of 64 KiB with its attributes.
const BUFFER: usize = 72 << 10;

/// A stretch of attributes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    /// The attributes that follow a message's own header of `len` bytes.
    pub fn after(len: usize, payload: &'a [u8]) -> Self {
        Self(payload.get(len..).unwrap_or_default())
    }

    pub fn iter(self) -> impl Iterator<Item = (u16, &'a [u8])> {
        NlasIterator::new(self.0)
            .into_iter()
            .flatten()
            .map(|attribute| (attribute.kind_bare(), attribute.value()))
    }

    pub fn get(self, kind: u16) -> Option<&'a [u8]> {
        self.iter().find(|&(found, _)| found == kind).map(|(_, value)| value)
    }

    pub fn nested(self, kind: u16) -> Option<Self> {
        self.get(kind).map(Self)
    }

    pub fn u32(self, kind: u16) -> Option<u32> {
        word(self.get(kind)?, 0)
    }

    pub fn text(self, kind: u16) -> Option<String> {
        Some(String::from_utf8_lossy(self.get(kind)?).trim_end_matches('\0').into())
    }
}

/// The native 32-bit word at this offset.
pub(crate) fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().copied().map(u32::from_ne_bytes)
}

/// Appends an attribute, with its padding.
pub(crate) fn write_attribute(message: &mut Vec<u8>, kind: u16, value: &[u8]) {
    message.extend([4 + value.len() as u16, kind].map(u16::to_ne_bytes).as_flattened().iter().chain(value));
    message.resize(message.len().next_multiple_of(4), 0);
}

pub(crate) fn read_family(family: Attributes<'_>) -> Option<u16> {
    family.get(libc::CTRL_ATTR_FAMILY_ID as u16)?.first_chunk().copied().map(u16::from_ne_bytes)
}

/// A message to the kernel.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub kind: u16,
    /// The family's own header, a multiple of four bytes.
    pub header: &'a [u8],
    pub attributes: &'a [(u16, &'a [u8])],
}

#[derive(Debug)]
pub(crate) struct Netlink {
    socket: Socket,
    sequence: u32,
    outgoing: Vec<u8>,
}

impl Netlink {
    pub fn open(protocol: libc::c_int) -> io::Result<Self> {
        let mut socket = Socket::new(protocol as isize)?;
        socket.bind_auto()?;
        socket.set_no_enobufs(true)?;
        rustix::net::sockopt::set_socket_timeout(
            &socket,
            rustix::net::sockopt::Timeout::Recv,
            Some(std::time::Duration::from_secs(3)),
        )?;
        Ok(Self { socket, sequence: 0, outgoing: Vec::new() })
    }

    /// A socket for the generic family with this name, and that family's number.
    pub fn open_generic(name: &CStr) -> io::Result<(Self, u16)> {
        let mut netlink = Self::open(libc::NETLINK_GENERIC)?;
        let mut family = None;
        let request = Request {
            kind: libc::GENL_ID_CTRL as u16,
            header: &[libc::CTRL_CMD_GETFAMILY as u8, 1, 0, 0],
            attributes: &[(libc::CTRL_ATTR_FAMILY_NAME as u16, name.to_bytes_with_nul())],
        };
        netlink.query(request, |reply| family = read_family(Attributes::after(4, reply)))?;
        Ok((netlink, family.ok_or(io::ErrorKind::NotFound)?))
    }

    pub fn subscribe(&self, group: u32) -> io::Result<()> {
        self.socket.add_membership(group)
    }

    /// Sends a request and does not wait for an answer.
    pub fn send(&mut self, request: Request<'_>, flags: u16) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let message = &mut self.outgoing;
        message.clear();
        message.extend([0; HEADER].iter().chain(request.header));
        for &(kind, value) in request.attributes {
            write_attribute(message, kind, value);
        }
        let len = message.len() as u32;
        message[..4].copy_from_slice(&len.to_ne_bytes());
        let mut header = NetlinkBuffer::new(&mut message[..]).map_err(io::Error::other)?;
        header.set_message_type(request.kind);
        header.set_flags(NLM_F_REQUEST | flags);
        header.set_sequence_number(self.sequence);
        self.socket.send(message, 0).map(drop)
    }

    /// Sends a request and hands the payload of each answer to `take`.
    pub fn query(&mut self, request: Request<'_>, take: impl FnMut(&[u8])) -> io::Result<()> {
        self.exchange(request, NLM_F_ACK, take)
    }

    /// As [`query`](Self::query), for a whole table.
    pub fn dump(&mut self, request: Request<'_>, take: impl FnMut(&[u8])) -> io::Result<()> {
        self.exchange(request, NLM_F_DUMP, take)
    }

    /// Reads one datagram, if one is waiting or `flags` allow a wait.
    pub fn receive(&self, buffer: &mut Vec<u8>, flags: libc::c_int) -> io::Result<()> {
        buffer.clear();
        buffer.reserve(BUFFER);
        self.socket.recv(buffer, flags).map(drop)
    }

    fn exchange(&mut self, request: Request<'_>, flags: u16, mut take: impl FnMut(&[u8])) -> io::Result<()> {
        self.send(request, flags)?;
        let mut buffer = Vec::new();
        loop {
            self.receive(&mut buffer, 0)?;
            if let Some(outcome) = answers(&buffer, self.sequence, &mut take) {
                return outcome;
            }
        }
    }
}

/// Hands a datagram's answers to one request to `take`. Returns the request's outcome, if that has come.
pub(crate) fn answers(datagram: &[u8], request: u32, mut take: impl FnMut(&[u8])) -> Option<io::Result<()>> {
    for (kind, _, payload) in messages(datagram).filter(|&(_, sequence, _)| sequence == request) {
        match (kind, word(payload, 0).map(|code| code as i32)) {
            (ERROR | DONE, Some(code @ ..0)) => {
                return Some(Err(io::Error::from_raw_os_error(code.saturating_neg())));
            }
            (ERROR | DONE, _) => return Some(Ok(())),
            _ => take(payload),
        }
    }
    None
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// The type, sequence number and payload of each message in a datagram.
pub(crate) fn messages(mut datagram: &[u8]) -> impl Iterator<Item = (u16, u32, &[u8])> {
    std::iter::from_fn(move || {
        // The library would spend time on the words of an error.
        if datagram.is_empty() {
            return None;
        }
        let header = NetlinkBuffer::new(datagram).ok()?;
        let len = header.length() as usize;
        let message = (header.message_type(), header.sequence_number(), datagram.get(HEADER..len)?);
        datagram = datagram.get(len.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_negative_code_is_an_error() {
        for (code, errno) in [(0, None), (-libc::EPERM, Some(libc::EPERM)), (i32::MIN, Some(i32::MAX))] {
            let kind = [ERROR, 0].map(u16::to_ne_bytes);
            let rest = [7, 0, code].map(i32::to_ne_bytes);
            let datagram = [&20u32.to_ne_bytes(), kind.as_flattened(), rest.as_flattened()].concat();
            let outcome = answers(&datagram, 7, |_| ()).unwrap();
            assert_eq!(outcome.err().and_then(|error| error.raw_os_error()), errno);
        }
    }
}
