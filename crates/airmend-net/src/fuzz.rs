//! The reader of what `recvmmsg` gives, without its socket, and what must hold for it. Only `fuzz/` builds it.

use crate::Inbox;
use crate::sys::control::{self, Control, Plain, RawAddress};

/// Control messages, and bytes that also serve as the sender's address.
pub fn received(inbox: &mut Inbox, messages: &[u8], bytes: &[u8]) {
    let from = RawAddress::read(bytes).unwrap_or_else(Plain::zeroed);
    let address = control::from_raw(&from);
    assert_eq!(control::from_raw(&control::to_raw(address)), address);
    inbox.0.plant(bytes.len(), &from, &Control::holding(messages), messages.len());
    assert_eq!(inbox.iter().map(|received| received.bytes.len()).sum::<usize>(), bytes.len());
}
