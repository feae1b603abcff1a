//! The viewers that have called a serving relay. Each has a sender of its own, so that none slows another.

use alloc::vec::Vec;

use rand::{Rng, SeedableRng};
use rand_pcg::Pcg32;

use super::protected::ProtectedFlow;
use crate::config::{ConfigError, PathKind, SenderConfig};
use crate::io::{PathId, PeerAddr, Received, Transmit, Verdict};
use crate::link::doorman::{Doorman, Knock};
use crate::link::peer::SENDER_TIMEOUT;
use crate::sender::SenderInput;
use crate::stats::Rejections;
use crate::time::Time;
use crate::wire::{Call, EnvelopeHeader};

/// The most viewers of one relay.
pub const MAX_VIEWERS: usize = 32;

/// One viewer, with whatever the caller keeps beside it.
#[derive(Debug)]
pub struct Viewer<T> {
    /// Its sender. Give it the camera's packets, and send what it has.
    pub flow: ProtectedFlow<T>,
    /// The least that no other viewer had when it came, from 1.
    pub number: usize,
    caller: u32,
    /// By path, the address that it has proved.
    addresses: [Option<PeerAddr>; PathId::LIMIT],
    /// When it is taken to have gone.
    expires: Time,
}

impl<T> Viewer<T> {
    /// Where each path leads, once the viewer has called on it.
    pub fn addresses(&self) -> [Option<PeerAddr>; PathId::LIMIT] {
        self.addresses
    }

    fn is_at(&self, address: PeerAddr) -> bool {
        self.addresses.iter().flatten().any(|own| own.remote == address.remote)
    }
}

/// Admits viewers, follows them from address to address, and forgets those that have gone.
#[derive(Debug)]
pub struct Audience<T> {
    config: SenderConfig,
    doorman: Doorman,
    /// In the order of their numbers.
    pub viewers: Vec<Viewer<T>>,
    seeds: Pcg32,
    refused: u64,
}

impl<T> Audience<T> {
    /// An audience whose senders have these settings, and encrypt. The seed must differ from one start to the next.
    pub fn new(config: &SenderConfig, seed: u64) -> Result<Self, ConfigError> {
        let key =
            config.key.clone().ok_or(ConfigError { setting: "serve", allowed: "given with --key-file" })?;
        let config = SenderConfig { encrypt: true, path: PathKind::Shared, flow: None, ..config.clone() };
        config.check()?;
        Ok(Self {
            config,
            doorman: Doorman::new(key)?,
            viewers: Vec::new(),
            seeds: Pcg32::seed_from_u64(seed),
            refused: 0,
        })
    }

    /// Takes a datagram from the serving port. `open` sets a new viewer up, given its number and its address.
    pub fn handle(
        &mut self,
        now: Time,
        received: Received<'_>,
        open: impl FnOnce(usize, PeerAddr, &mut SenderConfig) -> T,
    ) -> Verdict {
        let Received { from, datagram, .. } = received;
        if EnvelopeHeader::read(datagram.bytes).is_some() {
            return self.on_envelope(now, received);
        }
        let Some(Knock { call, is_proven }) = self.doorman.check(now, from, datagram.bytes) else {
            return Verdict::Drop;
        };
        if call.is_over {
            self.viewers
                .iter_mut()
                .filter(|viewer| viewer.caller == call.caller)
                .for_each(|viewer| viewer.expires = now);
        } else {
            let is_full = is_proven && !self.admit(now, from, &call, open);
            self.refused += u64::from(is_full);
            self.doorman.answer(now, from, call, is_full);
        }
        Verdict::Consumed
    }

    /// The next answer to a call.
    pub fn poll_transmit(&mut self) -> Option<Transmit<'_>> {
        self.doorman.pop_answer()
    }

    /// A viewer that has left, or has been silent for too long.
    pub fn poll_gone(&mut self, now: Time) -> Option<Viewer<T>> {
        Some(self.viewers.remove(self.viewers.iter().position(|viewer| viewer.expires <= now)?))
    }

    /// When a viewer's sender, or [`poll_gone`](Self::poll_gone), is next needed.
    pub fn poll_timeout(&self) -> Option<Time> {
        self.viewers
            .iter()
            .flat_map(|viewer| [viewer.flow.sender.poll_timeout(), Some(viewer.expires)])
            .flatten()
            .min()
    }

    /// The calls that were turned down for lack of room.
    pub fn refused(&self) -> u64 {
        self.refused
    }

    /// The datagrams on the serving port that were no valid call.
    pub fn rejected(&self) -> &Rejections {
        &self.doorman.rejected
    }

    fn on_envelope(&mut self, now: Time, received: Received<'_>) -> Verdict {
        let Some(viewer) = self.viewers.iter_mut().find(|viewer| viewer.is_at(received.from)) else {
            return Verdict::Drop;
        };
        let reports_before = viewer.flow.sender.stats().feedback_packets;
        viewer.flow.handle(now, SenderInput::Packet(received));
        if viewer.flow.sender.stats().feedback_packets > reports_before && viewer.expires > now {
            viewer.expires = now + SENDER_TIMEOUT;
        }
        Verdict::Consumed
    }

    /// Sends a caller's stream to this address from now on. Returns false if it is new, and there is no room.
    fn admit(
        &mut self,
        now: Time,
        from: PeerAddr,
        call: &Call,
        open: impl FnOnce(usize, PeerAddr, &mut SenderConfig) -> T,
    ) -> bool {
        // A viewer that has restarted, or another behind the same NAT, has taken that address over.
        for former in
            self.viewers.iter_mut().filter(|viewer| viewer.caller != call.caller && viewer.is_at(from))
        {
            (former.addresses, former.expires) = (Default::default(), now);
        }
        let known = self.viewers.iter().position(|viewer| viewer.caller == call.caller);
        let Some(index) = known.or_else(|| self.add(from, call, open)) else { return false };
        self.viewers[index].addresses[call.path.index()] = Some(from);
        self.viewers[index].expires = now + SENDER_TIMEOUT;
        true
    }

    fn add(
        &mut self,
        from: PeerAddr,
        call: &Call,
        open: impl FnOnce(usize, PeerAddr, &mut SenderConfig) -> T,
    ) -> Option<usize> {
        let is_free =
            |index: &usize| self.viewers.get(*index).is_none_or(|viewer| viewer.number != index + 1);
        let index = (0..MAX_VIEWERS).find(is_free)?;
        let mut config = self.config.clone();
        config.further_paths = call.roles.iter().map_while(|role| *role).collect();
        let context = open(index + 1, from, &mut config);
        let mut flow = ProtectedFlow::new(config.build(self.seeds.random()).ok()?, context);
        flow.sender.serve();
        let viewer = Viewer {
            flow,
            number: index + 1,
            caller: call.caller,
            addresses: Default::default(),
            expires: Time::ZERO,
        };
        self.viewers.insert(index, viewer);
        Some(index)
    }
}
