//! The numbers and the values that reading and writing share.

use core::time::Duration;

/// Packet types.
pub(super) const SENDER_REPORT: u8 = 200;
pub(super) const RECEIVER_REPORT: u8 = 201;
pub(super) const SOURCE_DESCRIPTION: u8 = 202;
pub(super) const APPLICATION: u8 = 204;
pub(super) const TRANSPORT_FEEDBACK: u8 = 205;
pub(super) const PAYLOAD_FEEDBACK: u8 = 206;
/// Its formats that ask for a key frame.
pub(super) const PICTURE_LOSS: u8 = 1;
pub(super) const FULL_INTRA_REQUEST: u8 = 4;
pub(super) const EXTENDED_REPORT: u8 = 207;

/// Items of a source description (RFC 3550, section 6.5).
pub(super) const CNAME: u8 = 1;
pub(super) const TOOL: u8 = 6;

/// A receiver that gives this as its tool is a `repair` agent, and so can use agent packets.
pub(crate) const AGENT_TOOL: &[u8] = b"airmend";

/// The format of transport feedback that is a NACK (RFC 4585, section 6.2.1).
pub(super) const GENERIC_NACK: u8 = 1;

/// The name and the subtypes of RIST's application packets.
pub(super) const RIST: [u8; 4] = *b"RIST";
pub(super) const RANGE_NACK: u8 = 0;
pub(super) const ECHO_REQUEST: u8 = 2;
pub(super) const ECHO_RESPONSE: u8 = 3;

/// RIST sets this bit of the SSRC in a retransmission, so a stream's own is even.
pub(crate) const RIST_RETRANSMISSION: u32 = 1;

/// The chunks of run lengths (RFC 3611, section 4.1.1). One without the first bit is a run, of losses unless it has the second.
pub(super) const BIT_VECTOR: u16 = 0x8000;
pub(super) const RECEIVED_RUN: u16 = 0x4000;
pub(super) const LONGEST_RUN: u16 = 0x3fff;
pub(super) const VECTOR_BITS: u16 = 15;

/// Which losses a block of run lengths shows. Its value is the block's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    BeforeRepair = 1,
    AfterRepair = 10,
}

/// What a receiver has had of one source (RFC 3550, section 6.4.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ReportBlock {
    pub source: u32,
    /// The loss since the report before, in 256ths.
    pub fraction: u8,
    /// The loss since the start, less any copies. It has 24 bits.
    pub lost: i32,
    /// The highest sequence number, under the count of its wraps.
    pub highest: u32,
    /// The time in the source's latest report, and how long ago that came. Both are as [`short_ntp`] gives them.
    pub last_report: u32,
    pub report_age: u32,
}

/// What a source says of itself (the same section).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SenderInfo {
    pub ntp: u64,
    pub timestamp: u32,
    pub packets: u32,
    pub payload_bytes: u32,
}

/// RIST's request for an echo, by which the far end times the round trip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Echo {
    pub ssrc: u32,
    pub stamp: u64,
}

/// Seconds, with 32 bits behind the point. A sender without a wall clock may count them from any origin.
pub(crate) fn ntp(span: Duration) -> u64 {
    (span.as_secs() << 32) | ((u64::from(span.subsec_nanos()) << 32) / 1_000_000_000)
}

/// The middle 32 bits of such a time.
pub(crate) fn short_ntp(ntp: u64) -> u32 {
    (ntp >> 16) as u32
}

/// Sets or clears RIST's mark in an RTP packet, whose fixed header ends with its SSRC.
pub(crate) fn mark_retransmission(packet: &mut [u8], is_retransmission: bool) {
    const SSRC_END: usize = 11;
    packet[SSRC_END] = packet[SSRC_END] & !(RIST_RETRANSMISSION as u8) | u8::from(is_retransmission);
}
