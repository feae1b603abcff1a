//! What lies between a sender and its receiver: who is at the other end, what the paths do, and the tunnel over them.

pub(crate) mod address;
pub(crate) mod caller;
pub(crate) mod doorman;
pub(crate) mod identity;
pub(crate) mod model;
pub(crate) mod peer;
pub(crate) mod replay;
pub(crate) mod tunnel;
