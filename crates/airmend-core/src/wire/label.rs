//! Says which channel a datagram belongs to, inside an envelope or a reply. One without a label is the first's.

use alloc::vec::Vec;

use super::message::MAX_CHANNELS;
use super::packet::{MAGIC, WIRE_VERSION};
use crate::io::Datagram;

/// In the place of an agent packet's flags.
const LABEL: u8 = 0x40;

/// The datagram as it travels. If it needs a label, that is a copy in `buffer`.
pub(crate) fn with_label<'a>(channel: u8, datagram: Datagram<'a>, buffer: &'a mut Vec<u8>) -> Datagram<'a> {
    if channel == 0 {
        return datagram;
    }
    buffer.clear();
    buffer.extend(MAGIC);
    buffer.extend([WIRE_VERSION, LABEL, channel]);
    buffer.extend_from_slice(datagram.bytes);
    Datagram { bytes: buffer, ..datagram }
}

pub(crate) fn without_label(datagram: Datagram<'_>) -> (u8, Datagram<'_>) {
    match datagram.bytes.strip_prefix(&MAGIC) {
        Some(&[WIRE_VERSION, LABEL, channel, ref bytes @ ..]) if usize::from(channel) < MAX_CHANNELS => {
            (channel, Datagram { bytes, ..datagram })
        }
        _ => (0, datagram),
    }
}
