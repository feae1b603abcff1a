//! An IP fragment in the form in which agents number and repair it. It stands in for a datagram, and never crosses a link as one.

use alloc::vec::Vec;

const MAGIC: [u8; 8] = *b"\nipfrag\x01";

const UDP_HEADER: usize = 8;

/// What a fragment holds that no router on the way changes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IpFragment<'a> {
    /// The identification that all fragments of its datagram share.
    pub id: u32,
    /// Where its bytes lie in the datagram, counted from the UDP header. It is a multiple of eight.
    pub offset: u16,
    /// Whether others follow.
    pub has_more: bool,
    /// In the first, they start with a UDP header that has no ports, and whose checksum covers no address or port.
    pub bytes: &'a [u8],
}

impl<'a> IpFragment<'a> {
    /// Nothing for an ordinary datagram.
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (id, rest) = datagram.strip_prefix(&MAGIC)?.split_first_chunk()?;
        let (place, bytes) = rest.split_first_chunk()?;
        let place = u16::from_be_bytes(*place);
        Some(Self { id: u32::from_be_bytes(*id), offset: place & !7, has_more: place & 1 != 0, bytes })
    }

    /// Replaces the buffer's contents.
    pub fn write(&self, datagram: &mut Vec<u8>) {
        datagram.clear();
        datagram.extend(MAGIC);
        datagram.extend(self.id.to_be_bytes());
        datagram.extend((self.offset | u16::from(self.has_more)).to_be_bytes());
        datagram.extend_from_slice(self.bytes);
    }

    /// The start of what the program sent, if this is the first.
    pub fn payload_start(&self) -> Option<&'a [u8]> {
        self.bytes.get(UDP_HEADER..).filter(|_| self.offset == 0)
    }
}
