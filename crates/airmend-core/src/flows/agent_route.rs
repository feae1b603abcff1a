//! Where a flow's agent packets go, when its receiver has had to speak first.

use core::net::SocketAddr;
use core::time::Duration;

use crate::time::Time;

/// While a receiver is reached by its call, the direct way is tried again this often.
const RETRY_DIRECT: Duration = Duration::from_secs(1);

/// The way that a flow's agent packets take.
#[derive(Clone, Copy, Debug, Default)]
pub struct AgentRoute {
    /// Where the latest call came from. It is the outside of a NAT in front of the receiver.
    caller: Option<SocketAddr>,
    /// Whether feedback has come that way since the call.
    is_confirmed: bool,
    next_direct: Time,
    /// Whether a relay further up sends agent packets on the flow's own ports. What comes back there is then for it.
    has_other_agent: bool,
}

/// Where to send one agent packet. If it goes both ways, the direct copy goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ways {
    /// To the repair port of the flow's destination.
    pub is_direct: bool,
    /// To this address, from the repair port of the flow's source. If it is the flow's own destination, a relay listens there,
    /// and takes only what comes from the flow's own source.
    pub caller: Option<SocketAddr>,
}

impl AgentRoute {
    /// The ways for the next packet. A receiver follows the copy that comes first, so it prefers the direct one.
    pub fn ways(&mut self, now: Time) -> Ways {
        let is_direct = !self.is_confirmed || now >= self.next_direct;
        if is_direct {
            self.next_direct = now + RETRY_DIRECT;
        }
        Ways { is_direct, caller: self.caller }
    }

    pub(super) fn on_call(&mut self, from: SocketAddr) {
        self.caller = Some(from);
        self.is_confirmed = false;
    }

    /// Feedback has come in answer to a packet that took the caller's way. A NAT may have moved it since.
    pub(super) fn on_feedback_by_call(&mut self, from: SocketAddr) {
        self.caller = Some(from);
        self.is_confirmed = true;
    }

    pub(super) fn on_direct_feedback(&mut self) {
        *self = Self { has_other_agent: self.has_other_agent, ..Self::default() };
    }

    pub(super) fn on_other_agent(&mut self) {
        if !self.has_other_agent {
            *self = Self { has_other_agent: true, ..Self::default() };
        }
    }

    pub(super) fn has_other_agent(&self) -> bool {
        self.has_other_agent
    }
}
