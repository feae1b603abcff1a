//! A packet within the cell.

use airmend_core::Time;

use super::background::BackgroundPacket;
use crate::medium::Packet;

/// The access point is node 0, and the receivers follow it.
pub const ACCESS_POINT: usize = 0;

/// The destination of a multicast packet, in place of a node.
pub const GROUP: usize = usize::MAX;

#[derive(Debug)]
pub enum Payload {
    Flow(Packet),
    Background(BackgroundPacket),
}

/// A packet in a radio's queue.
#[derive(Debug)]
pub struct Frame {
    pub payload: Payload,
    pub ip_bytes: usize,
    pub to: usize,
    /// Whether its ports differ from the media's, which makes it another flow to a fair queue.
    pub has_own_port: bool,
    /// Whether an agent has added it to the camera's datagrams.
    pub is_added: bool,
    pub queued_at: Time,
    pub attempts: u32,
    pub state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It has yet to be sent, or to be retried.
    Pending,
    Delivered,
    /// It has used up its attempts.
    Failed,
}
