//! What lies between a sender and its receivers.

use std::sync::Arc;

use airmend_core::{Datagram, RadioSample, Time};

/// An agent's place on the medium.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The sender. What it sends is for every receiver.
    Sender,
    /// One of the receivers. What it sends is for the sender.
    Receiver(usize),
}

/// A datagram on its way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The UDP payload.
    pub bytes: Arc<[u8]>,
    /// The traffic class.
    pub class: u8,
    /// Whether it is standard parity, which has ports of its own.
    pub is_parity: bool,
}

impl Packet {
    /// Its size with IPv4 and UDP headers.
    pub fn ip_bytes(&self) -> usize {
        self.bytes.len() + 28
    }

    /// A view of it for an agent.
    pub fn datagram(&self) -> Datagram<'_> {
        Datagram { bytes: &self.bytes, class: self.class }
    }
}

impl From<Datagram<'_>> for Packet {
    fn from(datagram: Datagram<'_>) -> Self {
        Self { bytes: datagram.bytes.into(), class: datagram.class, is_parity: false }
    }
}

/// Carries, delays and loses packets.
pub trait Medium {
    /// Takes a packet.
    fn send(&mut self, now: Time, from: End, packet: Packet);

    /// Takes a media packet that the sender has sent before.
    fn resend(&mut self, now: Time, packet: Packet) {
        self.send(now, End::Sender, packet);
    }

    /// When [`poll`](Self::poll) is next needed.
    fn deadline(&self) -> Option<Time>;

    /// A packet that has arrived by now, and where.
    fn poll(&mut self, now: Time) -> Option<(End, Packet)>;

    /// The least time that a packet takes. Delay is scored on top of it.
    fn delay(&self) -> std::time::Duration;

    /// What the sender's radio has done since the last call, if it has counters.
    fn radio(&mut self, _now: Time) -> Option<RadioSample> {
        None
    }
}
