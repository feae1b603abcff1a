//! The limit on amplification: an address that may be forged is never sent more bytes than have come from it.

use core::time::Duration;

use crate::io::PeerAddr;
use crate::time::Time;

/// The bytes that may go to an address, because as many have come from it.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Credit(usize);

impl Credit {
    /// The most that can be saved up: about 150 NACKs.
    const MAX_BYTES: usize = 16_000;

    pub fn earn(&mut self, bytes: usize) {
        self.0 = (self.0 + bytes).min(Self::MAX_BYTES);
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Takes this many bytes, if it has them.
    pub fn spend(&mut self, bytes: usize) -> bool {
        let Some(left) = self.0.checked_sub(bytes) else { return false };
        self.0 = left;
        true
    }
}

/// An address that is answered, with its credit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ReturnAddress {
    pub address: PeerAddr,
    pub credit: Credit,
}

impl ReturnAddress {
    pub fn new(address: PeerAddr) -> Self {
        Self { address, credit: Credit::default() }
    }

    /// Moves to another address, which starts without credit. Returns whether it is another.
    pub fn move_to(&mut self, address: PeerAddr) -> bool {
        let has_moved = self.address.remote != address.remote;
        if has_moved {
            self.credit = Credit::default();
        }
        self.address = address;
        has_moved
    }
}

/// Answers addresses that are not the peer's, to ask who they are or to show that their settings differ.
#[derive(Debug)]
pub(crate) struct Strangers {
    spacing: Duration,
    latest: Option<ReturnAddress>,
    next_answer: Time,
}

impl Strangers {
    /// Answers come no closer together than `spacing`.
    pub fn new(spacing: Duration) -> Self {
        Self { spacing, latest: None, next_answer: Time::ZERO }
    }

    /// Takes note of a stranger's datagram, and returns whether an answer is due.
    pub fn on_datagram(&mut self, now: Time, from: PeerAddr, len: usize) -> bool {
        if now < self.next_answer {
            return false;
        }
        let stranger = self.latest.get_or_insert(ReturnAddress::new(from));
        stranger.move_to(from);
        stranger.credit.earn(len);
        true
    }

    /// Whether that stranger has paid for an answer of this length.
    pub fn admit_answer(&mut self, now: Time, len: usize) -> bool {
        let is_paid = self.latest.as_mut().is_some_and(|stranger| stranger.credit.spend(len));
        if is_paid {
            self.latest = None;
            self.next_answer = now + self.spacing;
        }
        is_paid
    }
}

#[cfg(test)]
mod tests {
    use core::net::SocketAddr;

    use super::*;
    use crate::time::ms;

    /// The answers of 73 bytes to 80 datagrams that come 20 ms apart.
    fn answers(len: usize, ports: u16, spacing: Duration) -> usize {
        let mut strangers = Strangers::new(spacing);
        let is_answered = |turn: &u16| {
            let from = SocketAddr::from(([192, 0, 2, 9], turn % ports)).into();
            let now = Time::ZERO + ms(20) * u32::from(*turn);
            strangers.on_datagram(now, from, len) && strangers.admit_answer(now, 73)
        };
        (0..80).filter(is_answered).count()
    }

    #[test]
    fn a_stranger_is_sent_no_more_bytes_than_it_sent_itself() {
        assert_eq!([answers(10, 1, ms(10)), answers(40, 2, ms(10))], [10, 0]);
    }

    #[test]
    fn answers_keep_their_spacing() {
        assert_eq!(answers(1200, 2, ms(500)), 4);
    }
}
