//! Decides whose calls a serving sender takes.
//!
//! A call shows the key, but may be a recording or have a forged source. So it is answered with a *cookie* for its
//! address, and counts only once it brings that back.

use alloc::collections::VecDeque;
use core::net::SocketAddr;
use core::time::Duration;

use rand::SeedableRng;
use rand_pcg::Pcg32;

use super::address::Strangers;
use super::identity::Identity;
use super::peer::MISMATCH_SPACING;
use crate::config::{ConfigError, MIN_MTU};
use crate::io::{PathId, PeerAddr, Transmit, TransmitKind};
use crate::queue::TransmitQueue;
use crate::ring::is_newer;
use crate::stats::Rejections;
use crate::time::{Time, ms};
use crate::wire::{Call, Chunk, Framing, Key, Packet, PacketWriter, Rejection, Role, address_bytes};

/// The most callers whose latest turns are remembered. Only those who have the key get in, and the stalest makes way.
const MAX_CALLERS: usize = 1024;
/// A cookie holds for one to two of these, so that a recording of a caller who has been forgotten is of no use either.
const COOKIE_LIFE: Duration = ms(60_000);

/// A call that has the key and is new.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Knock {
    pub call: Call,
    /// Whether it has the cookie for its address.
    pub is_proven: bool,
}

#[derive(Debug)]
pub(crate) struct Doorman {
    key: Key,
    /// Makes this run's cookies differ from every other's.
    secret: u64,
    /// Each caller's newest turn on each path. The latest to call comes first.
    turns: VecDeque<(u32, [u32; PathId::LIMIT])>,
    writer: PacketWriter,
    strangers: Strangers,
    answers: TransmitQueue,
    pub rejected: Rejections,
}

impl Doorman {
    pub fn new(key: Key) -> Result<Self, ConfigError> {
        let Identity { session, challenge_seed, .. } = Identity::new(true, 0, &mut Pcg32::seed_from_u64(0))?;
        let framing = Framing {
            from: Role::Sender,
            session,
            flow: None,
            key: Some(key.clone()),
            mtu: MIN_MTU,
            ipv6: true,
        };
        Ok(Self {
            key,
            secret: challenge_seed,
            turns: VecDeque::new(),
            writer: PacketWriter::new(framing),
            strangers: Strangers::new(MISMATCH_SPACING),
            answers: TransmitQueue::default(),
            rejected: Rejections::default(),
        })
    }

    pub fn check(&mut self, now: Time, from: PeerAddr, datagram: &[u8]) -> Option<Knock> {
        let call = self
            .read(datagram)
            .inspect_err(|&rejection| self.refuse(now, from, datagram.len(), rejection))
            .ok()?;
        let is_proven = [now, now.before(COOKIE_LIFE)]
            .iter()
            .any(|&at| call.cookie == self.cookie(at, &call, from.remote));
        Some(Knock { call, is_proven })
    }

    pub fn answer(&mut self, now: Time, to: PeerAddr, call: Call, is_full: bool) {
        let answer = Call { cookie: self.cookie(now, &call, to.remote), is_over: is_full, ..call };
        self.answers.push(
            TransmitKind::Feedback,
            Some(to),
            self.writer.write(now, &[Chunk::Call(answer)]).into(),
        );
    }

    pub fn pop_answer(&mut self) -> Option<Transmit<'_>> {
        self.answers.pop()
    }

    fn read(&mut self, datagram: &[u8]) -> Result<Call, Rejection> {
        let call =
            Packet::parse(datagram, Role::Receiver, Some(&self.key))?.call().ok_or(Rejection::Malformed)?;
        let known = self.turns.iter().position(|&(caller, _)| caller == call.caller);
        let mut turns = known.map_or([call.turn.wrapping_sub(1); PathId::LIMIT], |index| self.turns[index].1);
        if !is_newer(call.turn, turns[call.path.index()]) {
            return Err(Rejection::Replay);
        }
        turns[call.path.index()] = call.turn;
        self.turns.remove(known.unwrap_or(MAX_CALLERS - 1));
        self.turns.push_front((call.caller, turns));
        Ok(call)
    }

    /// A viewer learns that its key or version differs only from a packet of ours, which says nothing else.
    fn refuse(&mut self, now: Time, from: PeerAddr, len: usize, rejection: Rejection) {
        self.rejected.count(rejection);
        if matches!(rejection, Rejection::Key | Rejection::Version(_))
            && self.strangers.on_datagram(now, from, len)
        {
            let refusal = self.writer.write(now, &[Chunk::Unknown]);
            if self.strangers.admit_answer(now, refusal.len()) {
                self.answers.push(TransmitKind::Feedback, Some(from), refusal.into());
            }
        }
    }

    fn cookie(&self, at: Time, call: &Call, address: SocketAddr) -> u64 {
        let period = (at - Time::ZERO).as_secs() / COOKIE_LIFE.as_secs();
        let words = [self.secret, period, call.caller.into(), call.path.index() as u64].map(u64::to_be_bytes);
        // No agent packet starts so, and thus no cookie is part of a packet's tag.
        self.key.digest(&[b"cookie", words.as_flattened(), &address_bytes(address)].concat())
    }
}
