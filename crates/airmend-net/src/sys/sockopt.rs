//! Socket options that the safe libraries do not cover.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use libc::c_int;

use super::control::Plain;

pub fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

pub fn set<T: Copy>(socket: impl AsFd, level: c_int, name: c_int, value: T) -> io::Result<()> {
    let descriptor = socket.as_fd().as_raw_fd();
    let len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel reads `len` bytes, which is the size of `value`.
    check(unsafe { libc::setsockopt(descriptor, level, name, (&raw const value).cast(), len) }).map(drop)
}

pub fn get<T: Plain>(socket: impl AsFd, level: c_int, name: c_int) -> io::Result<T> {
    let mut value = T::zeroed();
    let mut len = size_of::<T>() as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are a valid `T`.
    check(unsafe {
        libc::getsockopt(socket.as_fd().as_raw_fd(), level, name, (&raw mut value).cast(), &raw mut len)
    })?;
    Ok(value)
}

pub fn enable(socket: impl AsFd, level: c_int, name: c_int) -> io::Result<()> {
    set::<c_int>(socket, level, name, 1)
}

/// Asks for socket buffers of `bytes`, past the system's limit if privileged. Returns the receive buffer granted.
pub fn grow_buffers(socket: &socket2::Socket, bytes: usize) -> io::Result<usize> {
    for (forced, plain) in [(libc::SO_RCVBUFFORCE, libc::SO_RCVBUF), (libc::SO_SNDBUFFORCE, libc::SO_SNDBUF)]
    {
        let ask = |name| set(socket, libc::SOL_SOCKET, name, bytes as c_int);
        ask(forced).or_else(|_| ask(plain))?;
    }
    // The kernel doubles the figure to cover its own bookkeeping.
    Ok(socket.recv_buffer_size()? / 2)
}

/// The memory charged to packets that the socket has sent and the device has not finished with.
pub fn unsent_bytes(socket: impl AsFd) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: this request, also called SIOCOUTQ, writes one int.
    check(unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) })?;
    Ok(bytes as usize)
}
