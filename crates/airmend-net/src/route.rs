//! Asks the kernel how it would reach an address, without sending anything.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use socket2::{Domain, Socket, Type};

use crate::backend;
use crate::datagram::Multicast;

/// The way to an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// The address that our packets would come from.
    pub source: IpAddr,
    /// The largest IP packet that it carries whole, if the system tells.
    pub mtu: Option<usize>,
}

impl Route {
    /// The route as it is now.
    pub fn to(address: SocketAddr, how: &Multicast) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        backend::send_to_groups(&socket, address.is_ipv6(), how)?;
        socket.set_broadcast(true)?;
        socket.connect(&address.into())?;
        let source = socket.local_addr()?.as_socket().ok_or(io::ErrorKind::AddrNotAvailable)?.ip();
        Ok(Self { source, mtu: backend::route_mtu(&socket, address)? })
    }

    /// The MTU of the route to a host, or to a group by way of `interface`, if there is such a route.
    pub fn mtu_to(address: IpAddr, interface: Option<u32>) -> Option<usize> {
        let how = Multicast { interface: interface.unwrap_or(0), ..Multicast::default() };
        Self::to(SocketAddr::new(address, 0), &how).ok()?.mtu
    }
}

/// Whether packets to this address reach several hosts: it is a multicast group, or one of this host's broadcast addresses.
pub fn is_group(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(ip) if ip.is_broadcast() || ip.is_multicast() => true,
        // Only the kernel knows the subnets. It refuses a broadcast address to a socket that has not asked for them.
        IpAddr::V4(ip) => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).is_ok_and(|socket| {
            let connect = || socket.connect((ip, 1));
            connect().is_err() && socket.set_broadcast(true).and_then(|()| connect()).is_ok()
        }),
        IpAddr::V6(ip) => ip.is_multicast(),
    }
}

/// The index of the interface with this name.
pub fn interface_index(name: &str) -> io::Result<u32> {
    backend::interface_index(name)
}
