//! Where a relay takes its stream, and where it gives it.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::feed::Feed;

/// One port of a host, or several in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortRange {
    /// The host, and the lowest port.
    pub first: SocketAddr,
    /// How many there are.
    pub count: u16,
}

impl PortRange {
    /// Each of its addresses, in order.
    pub fn addresses(self) -> impl Iterator<Item = SocketAddr> {
        (self.first.port()..=u16::MAX).take(self.count.into()).map(move |port| {
            let mut address = self.first;
            address.set_port(port);
            address
        })
    }
}

impl From<SocketAddr> for PortRange {
    fn from(first: SocketAddr) -> Self {
        Self { first, count: 1 }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.addresses().skip(1).last() {
            Some(last) => write!(formatter, "{}-{}", self.first, last.port()),
            None => self.first.fmt(formatter),
        }
    }
}

/// Where a relay takes its stream.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Input {
    /// It is sent here. That may be a group, and the unspecified IPv6 address takes IPv4 too. Only `protect` takes a range.
    Listen(PortRange),
    /// `repair` calls a `protect` that serves there.
    Call(SocketAddr),
    /// The program hands it to `protect`.
    Feed(Feed),
}

/// Where a relay gives its stream.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Output {
    /// It is sent there. `repair` may have several, and each may be a range.
    To(PortRange),
    /// `protect` sends it to each viewer that calls this address.
    Serve(SocketAddr),
    /// `repair` hands it to the program.
    Callback(MediaCallback),
}

impl Output {
    pub(crate) fn to(&self) -> Option<PortRange> {
        if let Self::To(to) = self { Some(*to) } else { None }
    }

    pub(crate) fn serve(&self) -> Option<SocketAddr> {
        if let Self::Serve(address) = self { Some(*address) } else { None }
    }
}

/// A function that takes each datagram of a flow's first port. It runs on the agent's thread, and so must not block.
#[derive(Clone)]
pub struct MediaCallback(pub(crate) Arc<TakeMedia>);

type TakeMedia = dyn Fn(&[u8]) + Send + Sync;

impl MediaCallback {
    /// Wraps that function.
    pub fn new(take: impl Fn(&[u8]) + Send + Sync + 'static) -> Self {
        Self(Arc::new(take))
    }
}

impl PartialEq for MediaCallback {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for MediaCallback {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("MediaCallback")
    }
}
