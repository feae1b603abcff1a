//! Mends the way back: what a player sends to the camera, such as RTCP or a joystick's commands.
//!
//! Such datagrams are few and small, and worse late than never. So each goes at once with a number and its age, and is
//! repeated until it is acknowledged or the budget is over. The far end passes them on in order, once, and only in time.

mod receiver;
mod sender;
mod transit;

pub(crate) use receiver::ReplyReceiver;
pub(crate) use sender::ReplySender;

/// An acknowledgement waits this share of the budget for further replies. Repeats come no closer than twice that.
const ACK_SHARE: u32 = 16;
