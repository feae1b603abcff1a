//! A datagram that several senders keep between them.

use alloc::sync::Arc;

use airmend_gf::Symbol;

use super::symbol::{self, Fingerprint};
use crate::io::Datagram;

/// A datagram from the camera, with the channel that it belongs to. Senders that are given it keep no copy of their own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SharedMedia {
    pub(crate) channel: u8,
    class: u8,
    pub(crate) fingerprint: Fingerprint,
    pub(crate) symbol: Arc<Symbol>,
}

impl SharedMedia {
    /// `channel` is its place among the flow's [ports](crate::SenderConfig::channels).
    pub fn new(channel: usize, datagram: Datagram<'_>) -> Self {
        let fingerprint = symbol::fingerprint(datagram.bytes);
        let mut wrapped = Symbol::new();
        symbol::wrap(&mut wrapped, datagram.bytes, fingerprint);
        let channel = channel.try_into().unwrap_or(u8::MAX);
        Self { channel, class: datagram.class, fingerprint, symbol: Arc::new(wrapped) }
    }

    /// What the camera sent.
    pub fn datagram(&self) -> Datagram<'_> {
        Datagram { bytes: symbol::unwrap(&self.symbol), class: self.class }
    }
}
