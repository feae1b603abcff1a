//! Watching, diverting and injecting the UDP packets of other programs and hosts.

mod firewall;
pub(crate) mod fragments;
pub(crate) mod groups;
mod injector;
pub(crate) mod owner;
mod packet;
mod parking;
pub(crate) mod queue;
pub(crate) mod survey;
pub(crate) mod tap;

pub use firewall::{Direction, Firewall, HostPolicy, Rule, RuleWatch};
pub use injector::Injector;
pub use owner::owner_of;
pub use packet::{Ends, IpFields, UdpPacket};
pub use parking::{Parking, Ticket};
pub use queue::{Queue, Verdicts};
pub use survey::{Glimpse, Glimpsed, survey};
pub use tap::Tap;

/// Whether this process has `CAP_NET_RAW` and `CAP_NET_ADMIN`.
pub fn capabilities() -> (bool, bool) {
    use rustix::thread::CapabilitySet;
    let effective = rustix::thread::capabilities(None).map_or(CapabilitySet::empty(), |sets| sets.effective);
    (effective.contains(CapabilitySet::NET_RAW), effective.contains(CapabilitySet::NET_ADMIN))
}
