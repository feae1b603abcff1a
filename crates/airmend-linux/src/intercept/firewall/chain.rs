//! A chain of our own, in terms that both backends can write.

use std::net::{IpAddr, SocketAddr};

use crate::intercept::packet::Ends;
use crate::network::Interface;

/// Which of an interface's packets are diverted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Those that come in by it.
    In,
    /// Those that leave by it.
    Out,
}

/// What to do with some UDP packets. The first rule that matches holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// Divert this flow.
    Divert(Ends),
    /// Divert all that goes to this address and port.
    DivertTo(SocketAddr),
    /// Divert all fragments that go to this host. Only a datagram's first one has ports.
    DivertFragments(IpAddr),
    /// Divert all that starts like RTP with a payload type that video uses, or like MPEG-TS.
    DivertVideo,
    /// Leave this flow alone.
    Pass(Ends),
    /// Give this flow that DSCP.
    Mark(Ends, u8),
}

/// Sources that [`Rule::DivertVideo`] leaves out. A quarter of DNS answers start like RTP, and some of QUIC like MPEG-TS.
pub(super) const NOT_VIDEO_PORTS: [u16; 2] = [53, 443];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// `port` is one whose packets are all diverted.
    Divert {
        direction: Direction,
        queue: u16,
        port: Option<u16>,
    },
    Mark,
}

#[derive(Clone, Debug)]
pub(super) struct Chain {
    pub interface: Interface,
    pub purpose: Purpose,
}

impl Chain {
    pub fn name(&self) -> String {
        let kind = match self.purpose {
            Purpose::Divert { direction: Direction::In, .. } => "in",
            Purpose::Divert { direction: Direction::Out, .. } => "out",
            Purpose::Mark => "mark",
        };
        format!("airmend-{kind}-{}", self.interface.name)
    }

    pub fn is_inbound(&self) -> bool {
        matches!(self.purpose, Purpose::Divert { direction: Direction::In, .. })
    }

    pub fn queue(&self) -> u16 {
        if let Purpose::Divert { queue, .. } = self.purpose { queue } else { 0 }
    }

    pub fn port(&self) -> Option<u16> {
        if let Purpose::Divert { port, .. } = self.purpose { port } else { None }
    }
}
