//! RTPS, the wire protocol of DDS and so of ROS 2.

use core::net::SocketAddr;

/// Whether a datagram starts with the header of RTPS 2.x (DDSI-RTPS, section 9.4.4).
pub fn is_rtps(datagram: &[u8]) -> bool {
    datagram.starts_with(b"RTPS\x02")
}

/// Whether this is where the participants of some domain announce themselves, which they repeat anyway (section 9.6.1).
pub fn is_rtps_discovery(destination: SocketAddr) -> bool {
    destination.ip().is_multicast()
        && destination.port().checked_sub(7400).is_some_and(|offset| offset % 250 == 0)
}
