//! UDP ports that never block, and a poller to wait on them, with one API on every system.
//!
//! This crate is internal to airmend and has no stable interface.
//!
//! | | Linux | Elsewhere, or with the feature `portable` |
//! |---|---|---|
//! | System calls | One for a batch, with GSO and GRO | One for a datagram |
//! | [`Received::class`], [`Peer::local`] | Known | Zero and `None` |
//! | [`PortStats::overruns`], [`PortStats::path_mtu`], [`Route::mtu`], [`UdpPort::backlog`] | Known | Zero or `None` |
//! | [`PortStats::refused`] | Known | Known on Windows |

mod backend;
mod datagram;
mod event;
#[cfg(fuzzing)]
pub mod fuzz;
mod poller;
mod port;
mod route;
#[cfg(target_os = "linux")]
#[doc(hidden)]
pub mod sys;

pub use datagram::{Multicast, Peer, PortStats, Received};
pub use event::{Event, Source};
pub use poller::{Poller, Waker};
pub use port::{Inbox, UdpPort};
pub use route::{Route, interface_index, is_group};
