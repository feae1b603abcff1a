//! A viewer that speaks first, from behind any NAT.
//!
//! It calls on each path, and calls again with the cookie in the answer. From then on the stream comes, as it would from
//! any sender. Calls go on beside it, which keeps the NAT open and tells the sender of a new address.

use core::time::Duration;

use arrayvec::ArrayVec;
use rand::SeedableRng;
use rand_pcg::Pcg32;

use super::identity::Identity;
use crate::config::{ConfigError, MIN_MTU};
use crate::io::{PathId, PathRole};
use crate::ring::is_newer;
use crate::stats::Rejections;
use crate::time::{Time, earliest, is_due, ms};
use crate::wire::{Call, Chunk, EnvelopeHeader, Framing, Key, Packet, PacketWriter, Role};

/// The wait for an answer doubles from about a round trip to the interval between calls.
const FIRST_WAIT: Duration = ms(25);
const CALL_INTERVAL: Duration = ms(1000);
/// A stream that has stopped for this long may be going to an address that the viewer no longer has.
const SILENCE: Duration = ms(200);
/// A sender that has missed so many calls is away.
const AWAY: Duration = ms(5000);

/// What has come of a viewer's calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallState {
    /// Nothing answers with our key.
    Unanswered,
    /// The sender has as many viewers as it takes.
    Refused,
    /// The sender serves us whatever its camera sends.
    Served,
}

#[derive(Clone, Copy, Debug)]
struct Line {
    cookie: u64,
    /// The turn of the latest call that was answered.
    answered: u32,
    call_at: Time,
    wait: Duration,
}

/// Calls a serving sender. Give it each datagram from the link before its receiver.
#[derive(Debug)]
pub struct Caller {
    session: u32,
    key: Key,
    roles: [Option<PathRole>; PathId::LIMIT - 1],
    writer: PacketWriter,
    /// By path.
    lines: ArrayVec<Line, { PathId::LIMIT }>,
    /// When the latest answer came, and whether it was a refusal.
    answer: Option<(Time, bool)>,
    silent_at: Option<Time>,
    is_leaving: bool,
    rejected: Rejections,
}

impl Caller {
    /// A caller with further paths in these roles, three at most.
    pub fn new(key: Key, further: &[PathRole]) -> Result<Self, ConfigError> {
        let Identity { session, .. } = Identity::new(true, 0, &mut Pcg32::seed_from_u64(0))?;
        let framing = Framing {
            from: Role::Receiver,
            session,
            flow: None,
            key: Some(key.clone()),
            mtu: MIN_MTU,
            ipv6: true,
        };
        let line = Line { cookie: 0, answered: 0, call_at: Time::ZERO, wait: FIRST_WAIT };
        Ok(Self {
            session,
            key,
            roles: core::array::from_fn(|index| further.get(index).copied()),
            writer: PacketWriter::new(framing),
            lines: PathId::all().take(1 + further.len()).map(|_| line).collect(),
            answer: None,
            silent_at: None,
            is_leaving: false,
            rejected: Rejections::default(),
        })
    }

    /// Takes a datagram from the link. Returns whether it is for the receiver.
    pub fn handle(&mut self, now: Time, datagram: &[u8]) -> bool {
        if EnvelopeHeader::read(datagram).is_some() {
            self.silent_at = Some(now + SILENCE);
            return true;
        }
        match Packet::parse(datagram, Role::Sender, Some(&self.key)) {
            Ok(packet) => packet.call().into_iter().for_each(|answer| self.on_answer(now, answer)),
            Err(rejection) => self.rejected.count(rejection),
        }
        false
    }

    /// The next call that is due, and its path.
    pub fn poll_transmit(&mut self, now: Time) -> Option<(PathId, &[u8])> {
        if self.silent_at.take_if(|due| *due <= now).is_some() {
            self.call_now();
        }
        let (path, line) =
            PathId::all().zip(&mut self.lines).find(|(_, line)| is_due(Some(line.call_at), now))?;
        line.call_at = now + line.wait;
        line.wait = (2 * line.wait).min(CALL_INTERVAL);
        let (caller, turn) = (self.session, self.writer.counter());
        let call =
            Call { caller, turn, path, roles: self.roles, cookie: line.cookie, is_over: self.is_leaving };
        Some((path, self.writer.write(now, &[Chunk::Call(call)])))
    }

    /// When [`poll_transmit`](Self::poll_transmit) is next needed.
    pub fn poll_timeout(&self) -> Option<Time> {
        earliest(self.lines.iter().map(|line| Some(line.call_at)).chain([self.silent_at]))
    }

    /// Has the next calls, which are due at once, end the stream.
    pub fn leave(&mut self) {
        self.is_leaving = true;
        self.call_now();
    }

    /// What has lately come of its calls.
    pub fn state(&self, now: Time) -> CallState {
        match self.answer.filter(|&(at, _)| now - at < AWAY) {
            None => CallState::Unanswered,
            Some((_, true)) => CallState::Refused,
            Some((_, false)) => CallState::Served,
        }
    }

    /// The answers that had to be dropped.
    pub fn rejected(&self) -> &Rejections {
        &self.rejected
    }

    fn call_now(&mut self) {
        for line in &mut self.lines {
            (line.call_at, line.wait) = (Time::ZERO, FIRST_WAIT);
        }
    }

    fn on_answer(&mut self, now: Time, answer: Call) {
        let Some(line) = self.lines.get_mut(answer.path.index()) else { return };
        if answer.caller != self.session || !is_newer(answer.turn, line.answered) {
            return;
        }
        let call_at = if answer.cookie == line.cookie { now + CALL_INTERVAL } else { now };
        *line = Line { cookie: answer.cookie, answered: answer.turn, call_at, wait: FIRST_WAIT };
        self.answer = Some((now, answer.is_over));
    }
}
