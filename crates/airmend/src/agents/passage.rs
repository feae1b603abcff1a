//! The two ports of a relay, and the way back through them.

use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};

use airmend_core::Datagram;
use airmend_net::{Peer, Received, UdpPort};

use crate::options::{Address, MulticastOptions};
use crate::status::PortCounts;

/// The places of the two ports among a relay's descriptors.
pub const NEAR: usize = 0;
pub const FAR: usize = 1;

pub struct Passage {
    /// Where the stream comes in.
    pub near: UdpPort,
    /// Where it goes out.
    pub far: UdpPort,
    pub to: Peer,
    /// Where the stream comes from. Replies follow it when a NAT moves it.
    pub upstream: Option<Peer>,
    pub returned: u64,
    /// Datagrams that were not for us to pass on.
    pub strays: u64,
}

pub fn datagram<'a>(received: &Received<'a>) -> Datagram<'a> {
    Datagram { bytes: received.bytes, class: received.class }
}

impl Passage {
    pub fn open((listen, to): (&Address, &Address), multicast: &MulticastOptions) -> anyhow::Result<Self> {
        let listen = listen.resolve()?;
        let to = to.destination(listen)?;
        let (near, far) = (multicast.listen(listen)?, multicast.towards(to)?);
        Ok(Self { near, far, to: to.into(), upstream: None, returned: 0, strays: 0 })
    }

    pub fn name(&self) -> String {
        format!("{} -> {}", self.near.address(), self.to.address)
    }

    pub fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.near.as_fd(), self.far.as_fd()]
    }

    /// Whether a datagram on the far port is from the host, or any member of the group, that we send to.
    pub fn is_downstream(&self, from: SocketAddr) -> bool {
        let to = self.to.address.ip();
        from.ip() == to || to.is_multicast()
    }

    /// Passes a reply from downstream back towards the camera.
    pub fn send_back(&mut self, reply: &Received<'_>) {
        match self.upstream.filter(|_| self.is_downstream(reply.from.address)) {
            Some(upstream) => {
                self.near.queue(reply.bytes, reply.class, upstream);
                self.returned += 1;
            }
            None => self.strays += 1,
        }
    }

    pub fn flush(&mut self) {
        self.far.flush();
        self.near.flush();
    }

    pub fn counts(&self) -> PortCounts {
        PortCounts { returned: self.returned, strays: self.strays, ..PortCounts::of([&self.near, &self.far]) }
    }
}
