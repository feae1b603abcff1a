//! Copies of a flow's first packets, kept until it is known what to do with the flow.

use alloc::vec::Vec;

use crate::io::Datagram;
use crate::time::Time;

#[derive(Debug)]
struct Early {
    at: Time,
    class: u8,
    bytes: Vec<u8>,
}

#[derive(Debug, Default)]
pub(super) struct EarlyPackets {
    packets: Vec<Early>,
    bytes: usize,
}

impl EarlyPackets {
    /// Room for a large key frame. A packet counts for this much at least, so that their number is bounded too.
    const MAX_BYTES: usize = 1 << 20;
    const MIN_COST: usize = 512;

    pub fn push(&mut self, at: Time, datagram: Datagram<'_>) {
        self.bytes += datagram.bytes.len().max(Self::MIN_COST);
        self.packets.push(Early { at, class: datagram.class, bytes: datagram.bytes.into() });
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= Self::MAX_BYTES
    }

    pub fn iter(&self) -> impl Iterator<Item = (Time, Datagram<'_>)> {
        self.packets.iter().map(|early| (early.at, Datagram { bytes: &early.bytes, class: early.class }))
    }
}
