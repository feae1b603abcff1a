//! What `socket2` and `polling` offer on every system.

mod datagrams;
#[cfg(windows)]
mod fine_timers;
mod poller;
mod socket;

pub(crate) use self::datagrams::{Inbox, Outbox};
pub(crate) use self::poller::{Poller, Waker};
pub(crate) use self::socket::{
    allow_any_source, backlog, bind, grow_buffers, interface_index, join, route_mtu, send_by, send_to_groups,
};
