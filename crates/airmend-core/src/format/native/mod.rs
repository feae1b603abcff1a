//! airmend's own format: how two agents meet, agree on parameters, and report.

mod feedback;
mod receiver_session;
mod reports;
mod sender_session;

pub(crate) use feedback::FeedbackWriter;
pub(crate) use receiver_session::ReceiverSession;
pub(crate) use reports::Reports;
pub(crate) use sender_session::SenderSession;
