//! What the event loop runs.

use std::fmt;
use std::net::SocketAddr;
use std::time::Instant;

use airmend_core::{Datagram, PeerAddr, Port, Received, Time};
use airmend_net::{Inbox, Peer, Source, Waker};

use crate::history::Journal;
use crate::status::{Diagnosis, Snapshot};

/// A relay, an interface's agent or a link.
pub(crate) trait Service: Send {
    fn name(&self) -> &str;

    /// Where a relay takes its stream.
    fn address(&self) -> Option<SocketAddr> {
        None
    }

    /// The sockets to watch. [`on_ready`](Self::on_ready) names one by its index in this list.
    fn sources(&self) -> Vec<&dyn Source>;

    /// Whether sockets have been added to the end of that list since the last call.
    fn take_has_new_sources(&mut self) -> bool {
        false
    }

    fn on_ready(&mut self, now: Time, source: usize, inbox: &mut Inbox);

    /// Gives it the means to have [`on_woken`](Self::on_woken) called.
    fn set_waker(&mut self, _waker: Waker) {}

    /// Takes what another thread has left for it, and returns whether there was any.
    fn on_woken(&mut self, _now: Time) -> bool {
        false
    }

    /// How long it would rather not be woken, since what it has just read is the start of a burst.
    fn take_pause(&mut self) -> Option<std::time::Duration> {
        None
    }

    fn on_timeout(&mut self, now: Time);

    fn poll_timeout(&self) -> Option<Time>;

    /// Sends whatever it holds, before it is dropped.
    fn shutdown(&mut self, _now: Time) {}

    /// Waits for what other threads still have to do after a shutdown at `since`, as the process may be about to end.
    fn wait_until_ended(&self, _since: Instant) {}

    /// Switches the flows whose names `is_meant` picks, and returns how many there are.
    fn switch(&mut self, _now: Time, _is_meant: &dyn Fn(&str) -> bool, _on: bool) -> usize {
        0
    }

    /// Gathers what a diagnosis needs. Returns whether it wants a further review even if no packet comes.
    fn review(&mut self, _now: Time) -> bool {
        false
    }

    /// Whether it helps. A link has no view on that.
    fn diagnose(&self, _now: Time) -> Option<Diagnosis> {
        None
    }

    /// Its past, if it keeps one.
    fn journal(&self) -> Option<&Journal> {
        None
    }

    fn report(&self, now: Time, snapshot: &mut Snapshot);
}

/// An agent whose sockets are open, and which is ready to run.
pub struct Agent(pub(crate) Box<dyn Service>);

impl Agent {
    /// A relay's two addresses, or the interface's name.
    pub fn name(&self) -> &str {
        self.0.name()
    }

    /// Where a relay takes its stream, with the port that the system chose if it was given zero.
    pub fn address(&self) -> Option<SocketAddr> {
        self.0.address()
    }
}

impl fmt::Debug for Agent {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Agent").field(&self.name()).finish()
    }
}

/// A seed that differs from one start to the next, so that a peer can tell a restart. It need not be secret, and unlike
/// the system's random numbers it does not wait for entropy.
pub(crate) fn fresh_seed() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), std::time::SystemTime::now())
}

// The core knows no sockets and the sockets know no protocol, so each has its own words for these.

pub(crate) fn to_datagram(received: airmend_net::Received<'_>) -> Datagram<'_> {
    Datagram { bytes: received.bytes, class: received.class }
}

pub(crate) fn to_received(port: Port, received: airmend_net::Received<'_>) -> Received<'_> {
    let from = PeerAddr { remote: received.from.address, local: received.from.local };
    Received::new(port, from, to_datagram(received))
}

pub(crate) fn to_peer(addr: PeerAddr) -> Peer {
    Peer { address: addr.remote, local: addr.local }
}
