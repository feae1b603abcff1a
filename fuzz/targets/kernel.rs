//! Netlink, IP packets, control messages and the tables in /proc. The first byte chooses which.
#![no_main]

use std::cell::RefCell;

use airmend_linux::fuzz;
use airmend_net::Inbox;

thread_local!(static INBOX: RefCell<Inbox> = RefCell::default());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    match input {
        [b'n', datagram @ ..] => fuzz::netlink(datagram),
        [b'a', outline @ ..] => fuzz::netlink(&messages(outline)),
        [b'p', packet @ ..] => fuzz::packet(packet),
        [b'r', len, rest @ ..] => {
            let (control, bytes) = rest.split_at(rest.len().min(usize::from(*len) * 2));
            fuzz::tapped(control, bytes);
            INBOX.with_borrow_mut(|inbox| airmend_net::fuzz::received(inbox, control, bytes));
        }
        [b't', table @ ..] => fuzz::table(&String::from_utf8_lossy(table)),
        _ => {}
    }
});

/// Netlink messages with true lengths, as blind changes seldom keep those of nested attributes in step.
fn messages(outline: &[u8]) -> Vec<u8> {
    let mut outline = outline.iter().copied();
    let mut datagram = Vec::new();
    while let Some(family) = outline.next() {
        let (kind, header) = [(0x300u16, 4), (32, 4), (24, 12), (16, 16), (36, 20)][usize::from(family % 5)];
        let mut payload: Vec<_> = outline.by_ref().take(header).collect();
        payload.extend(attributes(&mut outline, 4));
        datagram.extend((16 + payload.len() as u32).to_ne_bytes());
        datagram.extend([kind, 0].map(u16::to_ne_bytes).as_flattened());
        datagram.extend([1, 0].map(u32::to_ne_bytes).as_flattened());
        datagram.extend(payload);
    }
    datagram
}

/// Each is a type, a length and a value, up to a type of 0. Types from 128 stand for those from 256, and a length
/// from 128 for nested attributes.
fn attributes(outline: &mut impl Iterator<Item = u8>, depth: u8) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some(kind @ 1..) = outline.next() {
        let value = match outline.next().unwrap_or(0) {
            128.. if depth > 0 => attributes(outline, depth - 1),
            len => outline.by_ref().take(len.into()).collect(),
        };
        let kind = u16::from(kind & 127) + 2 * u16::from(kind & 128);
        bytes.extend([4 + value.len() as u16, kind].map(u16::to_ne_bytes).as_flattened());
        bytes.extend(value);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
    }
    bytes
}
