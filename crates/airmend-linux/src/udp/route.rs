//! Asks the kernel how it would reach an address, without sending anything.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
use socket2::{Domain, Socket, Type};

use super::multicast::{self, Multicast};

/// The way to an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// The address that our packets would come from.
    pub source: IpAddr,
    /// The largest IP packet that it carries whole, as far as this host knows.
    pub mtu: usize,
}

impl Route {
    /// The route as it is now.
    pub fn to(address: SocketAddr, how: &Multicast) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        multicast::aim(&socket, address.is_ipv6(), how, Ipv4Addr::UNSPECIFIED)?;
        socket.connect(&address.into())?;
        let source = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?.ip();
        let mtu = if address.is_ipv6() { ipv6_mtu(&socket) } else { ip_mtu(&socket) }?;
        Ok(Self { source, mtu: mtu as usize })
    }

    /// The MTU of the route to a host, or to a group by way of `interface`, if there is such a route.
    pub fn mtu_to(address: IpAddr, interface: Option<u32>) -> Option<usize> {
        let how = Multicast { interface: interface.unwrap_or(0), ..Multicast::default() };
        Self::to(SocketAddr::new(address, 0), &how).ok().map(|route| route.mtu)
    }
}

/// The index of the interface with this name.
pub fn interface_index(name: &str) -> io::Result<u32> {
    Ok(rustix::net::netdevice::name_to_index(Socket::new(Domain::IPV4, Type::DGRAM, None)?, name)?)
}
