//! The sockets and the poller of the first release, which now live in `airmend-net`.
//!
//! These are wrappers and not re-exports. So they can be deprecated, `airmend-net` is free to change, and
//! `cargo-semver-checks`, which cannot see into another crate, still checks every one of them.
#![allow(deprecated, missing_docs)]

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

#[deprecated(note = "use `airmend_net::Peer`")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Peer {
    pub address: SocketAddr,
    pub local: Option<IpAddr>,
}

impl From<SocketAddr> for Peer {
    fn from(address: SocketAddr) -> Self {
        Self { address, local: None }
    }
}

#[deprecated(note = "use `airmend_net::Received`")]
#[derive(Clone, Copy, Debug)]
pub struct Received<'a> {
    pub bytes: &'a [u8],
    pub class: u8,
    pub from: Peer,
}

#[deprecated(note = "use `airmend_net::Inbox`")]
#[derive(Debug, Default)]
pub struct Inbox(airmend_net::Inbox);

impl Inbox {
    pub fn iter(&self) -> impl Iterator<Item = Received<'_>> {
        self.0.iter().map(|airmend_net::Received { bytes, class, from, .. }| Received {
            bytes,
            class,
            from: Peer { address: from.address, local: from.local },
        })
    }
}

#[deprecated(note = "use `airmend_net::Multicast`")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Multicast {
    pub interface: u32,
    pub source: Option<IpAddr>,
    pub ttl: u8,
}

impl Multicast {
    fn current(self) -> airmend_net::Multicast {
        airmend_net::Multicast { interface: self.interface, source: self.source, ttl: self.ttl }
    }
}

#[deprecated(note = "use `airmend_net::PortStats`")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PortStats {
    pub overruns: u64,
    pub queue_drops: u64,
    pub refused: u64,
    pub send_errors: u64,
    pub last_error: Option<i32>,
    pub path_mtu: Option<usize>,
}

#[deprecated(note = "use `airmend_net::UdpPort`")]
#[derive(Debug)]
pub struct UdpPort {
    port: airmend_net::UdpPort,
    stats: PortStats,
}

impl UdpPort {
    pub const WANTED_BUFFER: usize = airmend_net::UdpPort::WANTED_BUFFER;

    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        Ok(Self { port: airmend_net::UdpPort::bind(address)?, stats: PortStats::default() })
    }

    pub fn towards(peer: SocketAddr) -> io::Result<Self> {
        Ok(Self { port: airmend_net::UdpPort::towards(peer)?, stats: PortStats::default() })
    }

    pub fn join(&self, group: IpAddr, how: &Multicast) -> io::Result<()> {
        self.port.join(group, &how.current())
    }

    pub fn send_to_groups(&self, how: &Multicast) -> io::Result<()> {
        self.port.send_to_groups(&how.current())
    }

    pub fn allow_any_source(&self) -> io::Result<()> {
        self.port.allow_any_source()
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub fn buffer(&self) -> usize {
        self.port.buffer()
    }

    pub fn stats(&self) -> &PortStats {
        &self.stats
    }

    pub fn receive(&mut self, inbox: &mut Inbox) {
        self.port.receive(&mut inbox.0);
        self.copy_stats();
    }

    pub fn queue(&mut self, bytes: &[u8], class: u8, to: Peer) {
        self.port.queue(bytes, class, airmend_net::Peer { address: to.address, local: to.local });
        self.copy_stats();
    }

    pub fn flush(&mut self) {
        self.port.flush();
        self.copy_stats();
    }

    pub fn backlog(&self) -> f64 {
        self.port.backlog()
    }

    fn copy_stats(&mut self) {
        let airmend_net::PortStats {
            overruns, queue_drops, refused, send_errors, last_error, path_mtu, ..
        } = *self.port.stats();
        self.stats = PortStats { overruns, queue_drops, refused, send_errors, last_error, path_mtu };
    }
}

impl AsFd for UdpPort {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.port.as_fd()
    }
}

#[deprecated(note = "use `airmend_net::Route`")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub source: IpAddr,
    pub mtu: usize,
}

impl Route {
    pub fn to(address: SocketAddr, how: &Multicast) -> io::Result<Self> {
        let route = airmend_net::Route::to(address, &how.current())?;
        Ok(Self { source: route.source, mtu: route.mtu.ok_or(io::ErrorKind::Unsupported)? })
    }

    pub fn mtu_to(address: IpAddr, interface: Option<u32>) -> Option<usize> {
        airmend_net::Route::mtu_to(address, interface)
    }
}

#[deprecated(note = "use `airmend_net::interface_index`")]
pub fn interface_index(name: &str) -> io::Result<u32> {
    airmend_net::interface_index(name)
}

#[deprecated(note = "use `airmend_net::Event`")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Ready(u64),
    Woken,
}

#[deprecated(note = "use `airmend_net::Waker`")]
#[derive(Clone, Debug)]
pub struct Waker(airmend_net::Waker);

impl Waker {
    pub fn wake(&self) {
        self.0.wake();
    }
}

#[deprecated(note = "use `airmend_net::Poller`")]
#[derive(Debug)]
pub struct Poller {
    poller: airmend_net::Poller,
    events: Vec<airmend_net::Event>,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        Ok(Self { poller: airmend_net::Poller::new()?, events: Vec::new() })
    }

    pub fn watch(&self, descriptor: impl AsFd, token: u64) -> io::Result<()> {
        self.poller.watch(&descriptor, token)
    }

    pub fn unwatch(&self, descriptor: impl AsFd) -> io::Result<()> {
        self.poller.unwatch(&descriptor)
    }

    pub fn waker(&self) -> Waker {
        Waker(self.poller.waker())
    }

    pub fn wait(&mut self, deadline: Option<Instant>, events: &mut Vec<Event>) -> io::Result<()> {
        self.poller.wait(deadline, &mut self.events)?;
        events.extend(self.events.drain(..).map(|event| match event {
            airmend_net::Event::Ready(token) => Event::Ready(token),
            airmend_net::Event::Woken => Event::Woken,
        }));
        Ok(())
    }
}
