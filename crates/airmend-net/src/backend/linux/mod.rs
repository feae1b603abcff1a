//! `recvmmsg`, `sendmmsg` and their offloads, epoll and timerfd.

mod inbox;
mod outbox;
mod poller;
mod socket;

pub(crate) use self::inbox::Inbox;
pub(crate) use self::outbox::Outbox;
pub(crate) use self::poller::{Poller, Waker};
pub(crate) use self::socket::{allow_any_source, backlog, bind, interface_index, route_mtu, send_by};
pub(crate) use crate::sys::multicast::{join, send_to_groups};
pub(crate) use crate::sys::sockopt::grow_buffers;
