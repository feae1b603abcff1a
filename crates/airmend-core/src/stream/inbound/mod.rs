//! A receiver's streams. Each puts its packets in order, recovers the missing ones, and says which to ask for.

pub(crate) mod accounting;
pub(crate) mod announced;
pub(crate) mod channels;
pub(crate) mod context;
pub(crate) mod departure;
mod frame_watch;
pub(crate) mod nack;
pub(crate) mod opening;
pub(crate) mod overtaking;
pub(crate) mod pause;
pub(crate) mod reorder;
pub(crate) mod reordering;
pub(crate) mod requested;
pub(crate) mod rtp;
pub(crate) mod slot;
pub(crate) mod streams;
pub(crate) mod tail;
