//! RTCP, as far as repair needs it: reports (RFC 3550), NACKs (RFC 4585), loss run lengths (RFC 3611 and RFC 5725), and
//! what RIST's Simple Profile adds (VSF TR-06-1).

mod format;
mod read;
#[cfg(test)]
mod tests;
mod write;

pub(crate) use format::{
    AGENT_TOOL, Echo, RIST_RETRANSMISSION, ReportBlock, SenderInfo, Stage, mark_retransmission, ntp,
    short_ntp,
};
pub(crate) use read::{Item, LossRuns, read, writer_of};
pub(crate) use write::CompoundWriter;
