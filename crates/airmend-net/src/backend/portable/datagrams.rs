//! Sends and receives datagrams, one system call for each.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::ops::Range;

#[cfg(unix)]
use libc::ENOBUFS;
use socket2::SockRef;
#[cfg(windows)]
use windows_sys::Win32::Networking::WinSock::{WSAENETRESET, WSAENOBUFS as ENOBUFS};

use crate::datagram::{Peer, PortStats, Received};

/// The most datagrams read in one go, so that other ports and timers get their turn.
const BATCH: usize = 16;

/// UDP's length field allows no more.
const LARGEST_DATAGRAM: usize = 1 << 16;

/// Whether an error is the network's answer to an earlier datagram. Windows reports that on the next receive.
fn is_refusal(error: &io::Error) -> bool {
    // That is its word for a time to live that ran out.
    #[cfg(windows)]
    if error.raw_os_error() == Some(WSAENETRESET) {
        return true;
    }
    matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::ConnectionRefused)
}

#[derive(Debug)]
struct Entry {
    range: Range<usize>,
    from: SocketAddr,
}

#[derive(Debug)]
pub(crate) struct Inbox {
    /// The datagrams, end to end.
    bytes: Vec<u8>,
    entries: Vec<Entry>,
}

impl Default for Inbox {
    fn default() -> Self {
        Self { bytes: vec![0; BATCH * LARGEST_DATAGRAM], entries: Vec::new() }
    }
}

impl Inbox {
    pub fn iter(&self) -> impl Iterator<Item = Received<'_>> {
        self.entries.iter().map(|entry| Received {
            bytes: &self.bytes[entry.range.clone()],
            class: 0,
            from: entry.from.into(),
        })
    }

    pub fn fill(&mut self, socket: &UdpSocket, stats: &mut PortStats) {
        self.entries.clear();
        let mut start = 0;
        for _ in 0..BATCH {
            match socket.recv_from(&mut self.bytes[start..]) {
                Ok((len, from)) => {
                    self.entries.push(Entry { range: start..start + len, from });
                    start += len;
                }
                Err(error) if is_refusal(&error) => stats.refused += 1,
                Err(_) => break,
            }
        }
    }
}

/// With no batches to fill, nothing waits here: each datagram goes as it is pushed.
#[derive(Debug)]
pub(crate) struct Outbox {
    /// The traffic class that the socket is set to.
    class: u8,
    is_ipv6: bool,
}

impl Outbox {
    pub fn new(socket: &UdpSocket) -> Self {
        Self { class: 0, is_ipv6: socket.local_addr().is_ok_and(|local| local.is_ipv6()) }
    }

    pub fn push(&mut self, socket: &UdpSocket, bytes: &[u8], class: u8, to: Peer, stats: &mut PortStats) {
        if class != self.class {
            set_class(socket, class);
            self.class = class;
        }
        match socket.send_to(bytes, self.destination(to.address)) {
            Ok(_) => {}
            Err(error) if is_full(&error) => stats.queue_drops += 1,
            Err(error) => {
                stats.send_errors += 1;
                stats.last_error = error.raw_os_error();
            }
        }
    }

    /// Only Linux lets a dual-stack socket send to an IPv4 address as it is.
    fn destination(&self, address: SocketAddr) -> SocketAddr {
        match address {
            SocketAddr::V4(address) if self.is_ipv6 => (address.ip().to_ipv6_mapped(), address.port()).into(),
            address => address,
        }
    }

    pub fn flush(&mut self, _: &UdpSocket, _: &mut PortStats) {}
}

fn is_full(error: &io::Error) -> bool {
    error.raw_os_error() == Some(ENOBUFS) || error.kind() == ErrorKind::WouldBlock
}

/// A dual-stack socket needs both options, and any other refuses one. A datagram goes without its class if need be.
fn set_class(socket: &UdpSocket, class: u8) {
    let socket = SockRef::from(socket);
    _ = socket.set_tos_v4(class.into());
    #[cfg(any(target_os = "linux", target_os = "macos", target_os = "freebsd"))]
    let _ = socket.set_tclass_v6(class.into());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_dual_stack_socket_maps_an_ipv4_address() {
        let address = "192.0.2.1:5005".parse().unwrap();
        let destination = |is_ipv6| Outbox { class: 0, is_ipv6 }.destination(address).to_string();
        assert_eq!([destination(false), destination(true)], ["192.0.2.1:5005", "[::ffff:192.0.2.1]:5005"]);
    }
}
