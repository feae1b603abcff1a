//! How two agents meet, agree on parameters, and keep strangers and recordings out.

mod address;
mod receiver;
mod sender;

pub(crate) use address::{Admission, SenderAddress};
pub(crate) use receiver::{NackConfig, ReceiverSession, SenderMatch};
pub(crate) use sender::SenderSession;
