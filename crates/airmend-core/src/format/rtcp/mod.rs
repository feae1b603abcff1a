//! RTCP, as far as repair needs it: reports (RFC 3550), NACKs (RFC 4585), loss run lengths (RFC 3611 and RFC 5725), and
//! what RIST's Simple Profile adds (VSF TR-06-1).

mod backoff;
pub(crate) mod copies;
pub(crate) mod feedback;
mod fields;
mod orders;
pub(crate) mod players;
mod read;
pub(crate) mod responder;
pub(crate) mod rist;
#[cfg(test)]
mod tests;
pub(crate) mod ts_aligner;
mod write;

pub(crate) use fields::{
    AGENT_TOOL, Echo, RIST_RETRANSMISSION, ReportBlock, SenderInfo, Stage, mark_retransmission, ntp,
    short_ntp,
};
pub use orders::OrderWriter;
pub(crate) use read::{Item, LossRuns, Requests, asks_for_key_frame, read, writer_of};
pub(crate) use write::CompoundWriter;
