//! A socket's options.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{InterfaceIndexOrAddress, Socket};

use crate::datagram::Multicast;

fn unsupported(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, format!("{what} needs Linux"))
}

pub(crate) fn bind(socket: &Socket, mut address: SocketAddr) -> io::Result<()> {
    // Windows binds to no group's address, and delivers only the groups that a socket has joined.
    if cfg!(windows) && address.ip().is_multicast() {
        address = match address {
            SocketAddr::V4(group) => (Ipv4Addr::UNSPECIFIED, group.port()).into(),
            SocketAddr::V6(group) => (Ipv6Addr::UNSPECIFIED, group.port()).into(),
        };
    }
    socket.bind(&address.into())
}

/// Asks for socket buffers of `bytes`, and returns the receive buffer granted.
pub(crate) fn grow_buffers(socket: &Socket, bytes: usize) -> io::Result<usize> {
    for set in [Socket::set_recv_buffer_size, Socket::set_send_buffer_size] {
        // The BSDs refuse a size past their limit, where other systems grant the limit.
        let mut size = bytes;
        while size > 0 && set(socket, size).is_err() {
            size /= 2;
        }
    }
    // Linux doubles the figure to cover its own bookkeeping.
    let granted = socket.recv_buffer_size()?;
    Ok(if cfg!(target_os = "linux") { granted / 2 } else { granted })
}

pub(crate) fn join(socket: &Socket, group: IpAddr, how: &Multicast) -> io::Result<()> {
    match (group, how.source) {
        (IpAddr::V4(group), None) => {
            socket.join_multicast_v4_n(&group, &InterfaceIndexOrAddress::Index(how.interface))
        }
        (IpAddr::V4(group), Some(IpAddr::V4(source))) => {
            socket.join_ssm_v4(&source, &group, &interface_address(how.interface))
        }
        (IpAddr::V6(group), None) => socket.join_multicast_v6(&group, how.interface),
        (_, Some(_)) => Err(unsupported("source-specific multicast over IPv6")),
    }
}

pub(crate) fn send_to_groups(socket: &Socket, ipv6: bool, how: &Multicast) -> io::Result<()> {
    if ipv6 {
        if how.interface != 0 {
            socket.set_multicast_if_v6(how.interface)?;
        }
        return socket.set_multicast_hops_v6(how.ttl.into());
    }
    socket.set_multicast_if_v4(&interface_address(how.interface))?;
    socket.set_multicast_ttl_v4(how.ttl.into())
}

/// Windows and macOS read an address in 0.0.0.0/8 as an interface's index (RFC 1724, section 3.3).
fn interface_address(index: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(index)
}

pub(crate) fn allow_any_source(_: &Socket, _: SocketAddr) -> io::Result<()> {
    Err(unsupported("sending from another host's address"))
}

pub(crate) fn send_by(_: &Socket, _: SocketAddr, _: u32) -> io::Result<()> {
    Err(unsupported("choosing the interface to send by"))
}

/// The send queue cannot be read, so it counts as empty.
pub(crate) fn backlog(_: &Socket) -> f64 {
    0.0
}

/// A route's MTU cannot be read.
pub(crate) fn route_mtu(_: &Socket, _: SocketAddr) -> io::Result<Option<usize>> {
    Ok(None)
}

#[cfg(unix)]
pub(crate) fn interface_index(name: &str) -> io::Result<u32> {
    let name = std::ffi::CString::new(name)?;
    // SAFETY: `name` ends in a NUL and outlives the call, which only reads it.
    match unsafe { libc::if_nametoindex(name.as_ptr()) } {
        0 => Err(io::Error::last_os_error()),
        index => Ok(index),
    }
}

/// On Windows an interface is given by its number, as `route print` lists it.
#[cfg(not(unix))]
pub(crate) fn interface_index(name: &str) -> io::Result<u32> {
    name.parse().map_err(|_| io::ErrorKind::NotFound.into())
}
