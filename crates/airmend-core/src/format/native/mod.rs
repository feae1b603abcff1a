//! airmend's own format: how two agents meet, agree on parameters, and report.

mod decoder;
pub(crate) mod feedback;
mod receiver_session;
mod sender_session;

pub(crate) use decoder::NativeDecoder;
pub(crate) use receiver_session::{ReceiverSession, SenderMatch};
pub(crate) use sender_session::SenderSession;
