//! Datagrams that wait their turn between two layers, in one buffer that is reused.

use alloc::collections::VecDeque;
use alloc::vec::Vec;
use core::ops::Range;

use crate::io::{Datagram, PathId, PeerAddr, Transmit, TransmitKind};

/// Twice what a flow's buffers can release at once. Only a caller that never polls reaches it.
const MAX_BYTES: usize = 64 << 20;

/// Room for a large key frame. What a rarer burst took beyond this is given back.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Debug)]
struct Queued<T> {
    tag: T,
    class: u8,
    bytes: Range<usize>,
}

/// Datagrams in order, each with a tag that says what it is.
#[derive(Debug)]
pub(crate) struct DatagramQueue<T> {
    queued: VecDeque<Queued<T>>,
    bytes: Vec<u8>,
}

impl<T> Default for DatagramQueue<T> {
    fn default() -> Self {
        Self { queued: VecDeque::new(), bytes: Vec::new() }
    }
}

impl<T> DatagramQueue<T> {
    pub fn is_empty(&self) -> bool {
        self.queued.is_empty()
    }

    pub fn push(&mut self, tag: T, datagram: Datagram<'_>) {
        if self.queued.is_empty() {
            self.bytes.clear();
            self.bytes.shrink_to(KEPT_BYTES);
        }
        let start = self.bytes.len();
        if start + self.queued.len() * size_of::<Queued<T>>() < MAX_BYTES {
            self.bytes.extend_from_slice(datagram.bytes);
            self.queued.push_back(Queued { tag, class: datagram.class, bytes: start..self.bytes.len() });
        }
    }

    pub fn pop(&mut self) -> Option<(T, Datagram<'_>)> {
        let Queued { tag, class, bytes } = self.queued.pop_front()?;
        Some((tag, Datagram { bytes: &self.bytes[bytes], class }))
    }
}

/// All of a [`Transmit`] but its datagram.
#[derive(Debug)]
struct Way {
    path: PathId,
    kind: TransmitKind,
    destination: Option<PeerAddr>,
    channel: u8,
    fills_gap: bool,
}

/// Datagrams that wait for `poll_transmit`.
#[derive(Debug, Default)]
pub(crate) struct TransmitQueue(DatagramQueue<Way>);

impl TransmitQueue {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push(&mut self, kind: TransmitKind, destination: Option<PeerAddr>, datagram: Datagram<'_>) {
        self.push_on(PathId::PRIMARY, kind, destination, datagram);
    }

    pub fn push_on(
        &mut self,
        path: PathId,
        kind: TransmitKind,
        destination: Option<PeerAddr>,
        datagram: Datagram<'_>,
    ) {
        self.0.push(Way { path, kind, destination, channel: 0, fills_gap: false }, datagram);
    }

    /// Queues a datagram of the camera's or the player's.
    pub fn push_in(&mut self, channel: u8, kind: TransmitKind, datagram: Datagram<'_>) {
        self.0.push(
            Way { path: PathId::PRIMARY, kind, destination: None, channel, fills_gap: false },
            datagram,
        );
    }

    /// Queues a retransmission, or an agent packet that holds a repair symbol.
    pub fn push_repair(&mut self, channel: u8, kind: TransmitKind, datagram: Datagram<'_>) {
        self.0
            .push(Way { path: PathId::PRIMARY, kind, destination: None, channel, fills_gap: true }, datagram);
    }

    pub fn pop(&mut self) -> Option<Transmit<'_>> {
        let (Way { path, kind, destination, channel, fills_gap }, datagram) = self.0.pop()?;
        Some(Transmit { path, kind, destination, channel: channel.into(), datagram, fills_gap })
    }
}
