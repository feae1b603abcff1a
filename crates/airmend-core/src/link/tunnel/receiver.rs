//! The receiving end of a tunnel. Envelopes go in by [`TunnelReceiver::receive`] and their datagrams come out by
//! [`pop_received`](TunnelReceiver::pop_received). Feedback goes in by [`send`](TunnelReceiver::send), and its envelopes
//! come out by [`pop_transmit`](TunnelReceiver::pop_transmit).
//!
//! Each path is sent a *challenge*, and a ping that brings it back is the sender's proof. Challenges are worked out anew
//! each time, so strangers cost no memory.

use alloc::vec::Vec;
use core::mem;
use core::net::SocketAddr;
use core::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::inbound_path::InboundPath;
use super::merger::{Merger, Turn};
use super::parts::split;
use super::status::PathStatus;
use crate::config::{PathKind, ReceiverConfig};
use crate::io::{Datagram, PathId, Port, Received, Transmit, TransmitKind, header_bytes};
use crate::link::identity::Identity;
use crate::link::peer::{Peer, Proof};
use crate::queue::TransmitQueue;
use crate::time::{Time, earliest, ms};
use crate::wire::{
    Ack, Cipher, Data, EnvelopeHeader, Frame, FrameFlags, LATENCY_RANGE, Protection, Rejection, Role,
    Secrecy, address_bytes,
};

/// Replies go by the primary, and by each path that has had data within this time of the latest, which is a frame or two.
const RECENT: Duration = ms(50);

/// How a datagram has crossed the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wrapping {
    /// As it is, so the tunnel has no part in it.
    Bare,
    Envelope,
}

/// The keys for the peer's session.
#[derive(Debug)]
struct Session {
    id: u64,
    inbound: Cipher,
    outbound: Cipher,
    /// What its first envelope had, and so what ours have.
    protection: Protection,
    /// Whether the stream comes in envelopes, and so replies go in them.
    carries_data: bool,
}

#[derive(Debug)]
pub(crate) struct TunnelReceiver {
    id: u64,
    secrecy: Secrecy,
    is_group: bool,
    ip_header: usize,
    mtu: usize,
    own_latency: Duration,
    longest_latency: Duration,
    /// The budget that the two ends have agreed on.
    latency: Duration,
    session: Option<Session>,
    paths: [Option<InboundPath>; PathId::LIMIT],
    merger: Merger,
    /// Changes with the sender, so that no answer to a challenge works twice.
    challenge_seed: u64,
    /// They never start again, so no nonce comes twice even if a sender is taken a second time.
    counters: [u64; PathId::LIMIT],
    next_number: u32,
    output: TransmitQueue,
    /// Buffers for a frame that has been opened, one being sealed, and an acknowledgement's steps.
    opened: Vec<u8>,
    packet: Vec<u8>,
    steps: Vec<u8>,
}

impl TunnelReceiver {
    pub fn new(identity: Identity, config: &ReceiverConfig) -> Self {
        Self {
            id: identity.tunnel_session,
            secrecy: Secrecy { key: config.key.clone(), encrypts: config.encrypt },
            is_group: config.path == PathKind::Group,
            ip_header: header_bytes(config.ipv6),
            mtu: config.mtu,
            own_latency: config.latency,
            longest_latency: config.longest_latency(),
            latency: config.latency,
            session: None,
            paths: Default::default(),
            merger: Merger::default(),
            challenge_seed: identity.challenge_seed,
            counters: [0; PathId::LIMIT],
            next_number: 0,
            output: TransmitQueue::default(),
            opened: Vec::new(),
            packet: Vec::new(),
            steps: Vec::new(),
        }
    }

    pub fn encrypts(&self) -> bool {
        self.secrecy.encrypts
    }

    /// Whether replies go in envelopes.
    pub fn is_in_use(&self) -> bool {
        self.encrypts() || self.session.as_ref().is_some_and(|session| session.carries_data)
    }

    /// A datagram has come without an envelope, as all do while a sender has only one path.
    pub fn on_bare(&mut self, now: Time, ip_bytes: usize) {
        if let Some(session) = &mut self.session {
            session.carries_data = false;
            if let Some(primary) = &mut self.paths[0] {
                primary.received_bytes += ip_bytes as u64;
                primary.last_data = Some(now);
                primary.heard = now;
            }
        }
    }

    /// Takes any datagram from the link.
    pub fn receive(
        &mut self,
        now: Time,
        received: &Received<'_>,
        peer: &mut Peer,
    ) -> Result<Wrapping, Rejection> {
        let Some(header) = EnvelopeHeader::read(received.datagram.bytes) else {
            let is_damaged =
                |session: &Session| EnvelopeHeader::is_of_session(received.datagram.bytes, session.id);
            return match &self.session {
                _ if self.encrypts() => Err(Rejection::Encryption),
                Some(session) if is_damaged(session) => Err(Rejection::Malformed),
                _ => Ok(Wrapping::Bare),
            };
        };
        if header.from != Role::Sender {
            return Err(Rejection::Malformed);
        }
        self.secrecy.check(&header)?;
        let cipher = match &self.session {
            Some(session) if session.id != header.session => self.secrecy.cipher_from_sender(header.session),
            Some(session) if session.protection != header.protection => return Err(Rejection::Malformed),
            Some(session) => session.inbound.clone(),
            None => self.secrecy.cipher_from_sender(header.session),
        };
        let mut opened = mem::take(&mut self.opened);
        let outcome =
            cipher.open(&header, received.datagram.bytes, &mut opened).and_then(|(frame, flags)| {
                self.admit(now, &header, (&frame, flags), received, peer)?;
                self.on_frame(now, &header, (&frame, flags), received.datagram.class)
            });
        self.opened = opened;
        outcome.map(|()| Wrapping::Envelope)
    }

    /// The next datagram that has come through. Call it until it returns nothing, after each input and each timeout.
    pub fn pop_received(&mut self, now: Time) -> Option<(Turn, Datagram<'_>)> {
        self.merger.pop(now)
    }

    /// The datagram that has just come out of turn was of use, so it does not come again in its turn.
    pub fn on_taken_early(&mut self) {
        self.merger.on_taken_early();
    }

    /// Sends a datagram back: feedback, or the player's reply. `is_urgent` has it take idle paths too.
    pub fn send(&mut self, datagram: Datagram<'_>, is_urgent: bool) {
        let has_proven = self.paths.iter().flatten().any(|path| path.is_proven && path.last_data.is_some());
        let last_data = self
            .paths
            .each_ref()
            .map(|path| path.as_ref().filter(|path| path.is_proven || !has_proven)?.last_data);
        let Some(latest) = last_data.into_iter().flatten().max() else { return };
        let is_proven = self.paths.each_ref().map(|path| path.as_ref().is_some_and(|path| path.is_proven));
        let is_in_use = |id: PathId| {
            is_urgent && is_proven[id.index()]
                || last_data[id.index()].is_some_and(|last| id == PathId::PRIMARY || latest - last < RECENT)
        };
        for (part, bytes) in split(datagram.bytes, self.mtu - self.ip_header - self.secrecy.overhead()) {
            let frame =
                Frame::Data(Data { number: self.next_number, awaited: 0, is_spare: false, part, bytes });
            self.next_number = self.next_number.wrapping_add(1);
            for id in PathId::all().filter(|&id| is_in_use(id)) {
                self.send_on(id, &frame, datagram.class);
            }
        }
    }

    /// An envelope for a sender whose settings differ. It cannot open this, and learns just that.
    pub fn write_refusal(&mut self) -> &[u8] {
        let cipher = self.secrecy.cipher_from_receiver(0, self.id);
        self.seal(PathId::PRIMARY, self.secrecy.protection(), &cipher, &Frame::Ack(Ack::default()));
        &self.packet
    }

    pub fn deadline(&self) -> Option<Time> {
        if !self.output.is_empty() {
            return Some(Time::ZERO);
        }
        self.session.as_ref()?;
        let held_since = self.merger.held_since();
        let acks = self.paths.iter().flatten().map(InboundPath::deadline);
        earliest(acks.chain([held_since.map(|since| since + self.latency)]))
    }

    pub fn on_timeout(&mut self, now: Time) {
        let Some(session) = &self.session else { return };
        if self.merger.held_since().is_some_and(|since| since + self.latency <= now) {
            self.merger.give_up(now, now.before(self.latency));
        }
        let (sender, released) = (session.id, self.merger.released());
        let mut steps = mem::take(&mut self.steps);
        for id in PathId::all() {
            let Some(path) = &mut self.paths[id.index()] else { continue };
            let (is_proven, peer) = (path.is_proven, path.way_back.address.remote);
            if let Some(ack) = path.poll_ack(now, &mut steps) {
                let challenge = if is_proven { 0 } else { self.challenge(sender, id, peer) };
                let ack = Ack { challenge, released, ..ack };
                self.send_on(id, &Frame::Ack(ack), 0);
            }
        }
        self.steps = steps;
    }

    /// Stops waiting for any gap.
    pub fn flush(&mut self, now: Time) {
        self.merger.give_up(now, now);
    }

    pub fn pop_transmit(&mut self) -> Option<Transmit<'_>> {
        self.output.pop()
    }

    pub fn held_bytes(&self) -> usize {
        self.merger.held_bytes()
    }

    pub fn statuses(&self, now: Time) -> impl Iterator<Item = PathStatus> {
        PathId::all().zip(&self.paths).filter_map(move |(id, path)| Some(path.as_ref()?.status(now, id)))
    }

    /// Has the peer decide on an envelope's session. One that is refused is challenged.
    fn admit(
        &mut self,
        now: Time,
        header: &EnvelopeHeader,
        (frame, flags): (&Frame<'_>, FrameFlags),
        received: &Received<'_>,
        peer: &mut Peer,
    ) -> Result<(), Rejection> {
        let is_answer = self.answers_challenge(header, frame, received);
        let proof = match (is_answer, flags.is_two_way) {
            (true, _) => Proof::Given,
            (false, true) => Proof::Owed,
            (false, false) => Proof::Absent,
        };
        if let Err(rejection) = peer.admit(now, header.bare_session(), proof) {
            self.challenge_stranger(now, header, received, peer);
            return Err(rejection);
        }
        if self.session.as_ref().is_none_or(|session| session.id != header.session) {
            self.start_session(now, header);
        }

        let path = self.paths[header.path.index()].get_or_insert_with(|| InboundPath::new(received.from));
        if peer.is_proven() {
            path.start_at(header.counter);
        }
        if !path.admit(now, header.counter, received.from, received.datagram.bytes.len() + self.ip_header) {
            return Err(Rejection::Replay);
        }
        path.is_proven |= is_answer && path.way_back.address == received.from;
        if header.path == PathId::PRIMARY {
            peer.follow(Port::Media, path.way_back.address);
        }
        Ok(())
    }

    fn on_frame(
        &mut self,
        now: Time,
        header: &EnvelopeHeader,
        (frame, flags): (&Frame<'_>, FrameFlags),
        class: u8,
    ) -> Result<(), Rejection> {
        let (Some(session), Some(path)) = (&mut self.session, &mut self.paths[header.path.index()]) else {
            return Ok(());
        };
        match frame {
            Frame::Data(data) => {
                if flags.wants_ack {
                    path.ack_soon(now);
                }
                path.last_data = Some(now);
                session.carries_data = true;
                let is_overtaken = path.is_overtaken(header.counter, data.number);
                self.merger.add(now, data, class, is_overtaken);
            }
            Frame::Ping { latency, .. } => {
                path.ack_now(now);
                self.latency = (*latency).clamp(*LATENCY_RANGE.start(), self.longest_latency);
            }
            Frame::Ack(_) => return Err(Rejection::Malformed),
        }
        if !self.is_group {
            path.challenge_if_due(now);
        }
        Ok(())
    }

    fn start_session(&mut self, now: Time, header: &EnvelopeHeader) {
        let EnvelopeHeader { session: id, protection, .. } = *header;
        self.merger.restart(now);
        self.session = Some(Session {
            id,
            inbound: self.secrecy.cipher_from_sender(id),
            outbound: self.secrecy.cipher_from_receiver(id, self.id),
            protection,
            carries_data: false,
        });
        for path in self.paths.iter_mut().flatten() {
            path.restart();
        }
        self.latency = self.own_latency;
        self.challenge_seed = self.challenge_seed.wrapping_add(1);
    }

    fn challenge(&self, sender: u64, path: PathId, address: SocketAddr) -> u32 {
        let seed = xxh3_64_with_seed(&sender.to_be_bytes(), self.challenge_seed) ^ path.index() as u64;
        xxh3_64_with_seed(&address_bytes(address), seed) as u32 | 1
    }

    fn answers_challenge(&self, header: &EnvelopeHeader, frame: &Frame<'_>, received: &Received<'_>) -> bool {
        let Frame::Ping { response, .. } = *frame else { return false };
        response == self.challenge(header.session, header.path, received.from.remote)
    }

    /// A group's sender is not asked, since all members would answer it at once.
    fn challenge_stranger(
        &mut self,
        now: Time,
        header: &EnvelopeHeader,
        received: &Received<'_>,
        peer: &mut Peer,
    ) {
        let Received { from, datagram, .. } = *received;
        if self.is_group || !peer.challenges.on_datagram(now, from, datagram.bytes.len()) {
            return;
        }
        let challenge = self.challenge(header.session, header.path, from.remote);
        let cipher = self.secrecy.cipher_from_receiver(header.session, self.id);
        self.seal(header.path, header.protection, &cipher, &Frame::Ack(Ack { challenge, ..Ack::default() }));
        if peer.challenges.admit_answer(now, self.packet.len()) {
            self.output.push_on(header.path, TransmitKind::Envelope, Some(from), self.packet[..].into());
        }
    }

    fn send_on(&mut self, id: PathId, frame: &Frame<'_>, class: u8) {
        let Some(session) = &self.session else { return };
        self.seal(id, session.protection, &session.outbound.clone(), frame);
        if let Some(path) = &mut self.paths[id.index()]
            && path.spend(self.packet.len() + self.ip_header)
        {
            self.output.push_on(
                id,
                TransmitKind::Envelope,
                Some(path.way_back.address),
                Datagram { bytes: &self.packet, class },
            );
        }
    }

    fn seal(&mut self, path: PathId, protection: Protection, cipher: &Cipher, frame: &Frame<'_>) {
        let counter = &mut self.counters[path.index()];
        *counter += 1;

        let header =
            EnvelopeHeader { from: Role::Receiver, protection, path, session: self.id, counter: *counter };
        cipher.seal(&header, frame, FrameFlags::default(), &mut self.packet);
    }
}
