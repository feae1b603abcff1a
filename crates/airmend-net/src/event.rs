//! What a poller watches, and what it reports.

#[cfg(unix)]
use std::os::fd::AsFd as AsSystemHandle;
#[cfg(windows)]
use std::os::windows::io::AsSocket as AsSystemHandle;

/// Something that a [`Poller`](crate::Poller) can watch: a [`UdpPort`](crate::UdpPort), or any other socket.
pub trait Source: AsSystemHandle {}

impl<T: AsSystemHandle> Source for T {}

/// Why a wait ended, other than by its deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The source with this token has something to read, or an error.
    Ready(u64),
    /// Another thread asked for attention.
    Woken,
}
