//! Watching, diverting and injecting the UDP packets of other programs and hosts.

mod firewall;
pub(crate) mod groups;
mod injector;
pub(crate) mod owner;
mod packet;
pub(crate) mod queue;
pub(crate) mod tap;

pub use firewall::{Direction, Firewall};
pub use injector::Injector;
pub use owner::owner_of;
pub use packet::{Ends, UdpPacket};
pub use queue::{Queue, Verdicts};
pub use tap::Tap;

/// Whether this process has `CAP_NET_RAW` and `CAP_NET_ADMIN`.
pub fn capabilities() -> (bool, bool) {
    use rustix::thread::CapabilitySet;
    let effective = rustix::thread::capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
    (effective.contains(CapabilitySet::NET_RAW), effective.contains(CapabilitySet::NET_ADMIN))
}
