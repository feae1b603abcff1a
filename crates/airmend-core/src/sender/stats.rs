//! What a sender has done.

use crate::Rejections;

/// A sender's counts since its start. Bytes include the IP and UDP headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SenderStats {
    /// Source datagrams.
    pub sources: u64,
    /// Their bytes.
    pub source_bytes: u64,
    /// Sources past [`LARGEST_PROTECTED`](crate::LARGEST_PROTECTED), which got no repair.
    pub too_large: u64,
    /// Sources that this host dropped for lack of room.
    pub local_drops: u64,
    /// Sources that the policy shed. They are in `sources` too.
    pub shed: u64,
    /// Blocks or windows that the policy decided on.
    pub blocks: u64,
    /// Coded repair symbols sent.
    pub repair_symbols: u64,
    /// Sources sent again on request.
    pub resent: u64,
    /// Repair that the overhead cap held back.
    pub capped: u64,
    /// All packets added to the flow: repair, announcements, probes and sources sent again.
    pub added_packets: u64,
    /// Their bytes.
    pub added_bytes: u64,
    /// Packets from receivers.
    pub feedback_packets: u64,
    /// Their bytes.
    pub feedback_bytes: u64,
    /// Requests among them.
    pub requests: u64,
    /// Sources that standard parity cannot cover, as they are not of its one RTP stream.
    pub not_rtp: u64,
    /// Standard parity packets that exceed the MTU.
    pub oversized: u64,
    /// Packets of ours that had to be dropped.
    pub rejected: Rejections,
}
