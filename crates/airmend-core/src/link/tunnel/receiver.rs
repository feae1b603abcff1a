//! The receiving end of a tunnel: whose envelopes it takes, and how it answers.
//!
//! A recording is as authentic as a live sender. So each path is sent a *challenge*, and a sender has proved itself once a
//! ping has brought one back. Challenges are worked out anew each time, so strangers cost no memory.

use alloc::vec::Vec;
use core::mem;
use core::net::SocketAddr;
use core::time::Duration;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::inbound_path::InboundPath;
use super::merger::{Merger, Sink};
use super::parts::split;
use super::status::PathStatus;
use crate::config::{PathKind, ReceiverConfig};
use crate::io::{Datagram, PathId, PeerAddr, Received, Transmit, TransmitKind, TransmitQueue, header_bytes};
use crate::time::{Time, earliest, ms};
use crate::wire::{
    Ack, Cipher, Data, EnvelopeHeader, Frame, FrameFlags, LATENCY_RANGE, Rejection, Role, Secrecy,
    address_bytes,
};

/// A sender that has not proved itself takes the place of one that has been silent this long.
const TAKE_OVER_TIME: Duration = ms(200);

/// Senders that are not taken are challenged at most this often.
const STRANGER_INTERVAL: Duration = ms(5);

/// Replies go by the primary, and by each path that has had data within this time of the latest, which is a frame or two.
const RECENT: Duration = ms(50);

/// The sender whose envelopes are taken.
#[derive(Debug)]
struct Session {
    id: u64,
    inbound: Cipher,
    outbound: Cipher,
    heard: Time,
    /// Whether it has answered a challenge on any path.
    is_proven: bool,
    merger: Merger,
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
    /// The shorter of the two ends' budgets.
    latency: Duration,
    session: Option<Session>,
    paths: [Option<InboundPath>; PathId::LIMIT],
    /// Whether any sender has proved itself here. From then on, each must.
    demands_proof: bool,
    /// Changes with the sender, so that no answer to a challenge works twice.
    challenge_seed: u64,
    next_stranger: Time,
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
    pub fn new(id: u64, challenge_seed: u64, config: &ReceiverConfig) -> Self {
        Self {
            id,
            secrecy: Secrecy { key: config.key.clone(), encrypts: config.encrypt },
            is_group: config.path == PathKind::Group,
            ip_header: header_bytes(config.ipv6),
            mtu: config.mtu,
            own_latency: config.latency,
            latency: config.latency,
            session: None,
            paths: Default::default(),
            demands_proof: false,
            challenge_seed,
            next_stranger: Time::ZERO,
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

    /// The session of the sender that it takes.
    pub fn sender(&self) -> Option<u64> {
        self.session.as_ref().map(|session| session.id)
    }

    /// Where that sender is: on its first path that has been heard.
    pub fn upstream(&self) -> Option<(PeerAddr, bool)> {
        self.session.as_ref()?;
        let path = self.paths.iter().flatten().find(|path| path.heard > Time::ZERO)?;
        Some((path.peer, path.is_proven))
    }

    /// A recording must not get in by a further receiver on the same port.
    pub fn share_port_with(&mut self, other: &Self) {
        self.demands_proof |= other.demands_proof;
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

    /// Takes an envelope, and hands to `sink` the datagrams whose turn has come.
    pub fn on_envelope(
        &mut self,
        now: Time,
        header: &EnvelopeHeader,
        received: &Received<'_>,
        sink: &mut Sink<'_>,
    ) -> Result<(), Rejection> {
        if header.from != Role::Sender {
            return Err(Rejection::Malformed);
        }
        self.secrecy.check(header)?;
        let cipher = match &self.session {
            Some(session) if session.id == header.session => session.inbound.clone(),
            _ => self.secrecy.cipher_from_sender(header.session),
        };
        let mut opened = mem::take(&mut self.opened);
        let outcome = cipher
            .open(header, received.datagram.bytes, &mut opened)
            .and_then(|(frame, flags)| self.on_frame(now, header, (&frame, flags), received, sink));
        self.opened = opened;
        outcome
    }

    /// Sends a datagram back: feedback, or the player's reply.
    pub fn send(&mut self, datagram: Datagram<'_>) {
        let Some(cipher) = self.session.as_ref().map(|session| session.outbound.clone()) else { return };
        let has_proven = self.paths.iter().flatten().any(|path| path.is_proven && path.last_data.is_some());
        let last_data = self
            .paths
            .each_ref()
            .map(|path| path.as_ref().filter(|path| path.is_proven || !has_proven)?.last_data);
        let Some(latest) = last_data.into_iter().flatten().max() else { return };
        let is_in_use = |id: PathId| {
            last_data[id.index()].is_some_and(|last| id == PathId::PRIMARY || latest - last < RECENT)
        };
        for (part, bytes) in split(datagram.bytes, self.mtu - self.ip_header - self.secrecy.overhead()) {
            let frame =
                Frame::Data(Data { number: self.next_number, awaited: 0, is_spare: false, part, bytes });
            self.next_number = self.next_number.wrapping_add(1);
            for id in PathId::all().filter(|&id| is_in_use(id)) {
                self.send_on(id, &cipher, &frame, datagram.class);
            }
        }
    }

    /// An envelope for a sender whose settings differ. It cannot open this, and learns just that.
    pub fn write_refusal(&mut self) -> &[u8] {
        let cipher = self.secrecy.cipher_from_receiver(0, self.id);
        self.seal(PathId::PRIMARY, &cipher, &Frame::Ack(Ack::default()));
        &self.packet
    }

    pub fn deadline(&self) -> Option<Time> {
        if !self.output.is_empty() {
            return Some(Time::ZERO);
        }
        let held_since = self.session.as_ref()?.merger.held_since();
        let acks = self.paths.iter().flatten().map(InboundPath::deadline);
        earliest(acks.chain([held_since.map(|since| since + self.latency)]))
    }

    pub fn on_timeout(&mut self, now: Time, sink: &mut Sink<'_>) {
        let Some(session) = &mut self.session else { return };
        if session.merger.held_since().is_some_and(|since| since + self.latency <= now) {
            session.merger.give_up(now, now.before(self.latency), sink);
        }
        let (sender, cipher, released) = (session.id, session.outbound.clone(), session.merger.released());
        let mut steps = mem::take(&mut self.steps);
        for id in PathId::all() {
            let Some(path) = &mut self.paths[id.index()] else { continue };
            let (is_proven, peer) = (path.is_proven, path.peer.remote);
            if let Some(ack) = path.poll_ack(now, &mut steps) {
                let challenge = if is_proven { 0 } else { self.challenge(sender, id, peer) };
                let ack = Ack { challenge, released, ..ack };
                self.send_on(id, &cipher, &Frame::Ack(ack), 0);
            }
        }
        self.steps = steps;
    }

    /// Hands all that it holds to `sink`.
    pub fn flush(&mut self, now: Time, sink: &mut Sink<'_>) {
        if let Some(session) = &mut self.session {
            session.merger.give_up(now, now, sink);
        }
    }

    pub fn pop(&mut self) -> Option<Transmit<'_>> {
        self.output.pop()
    }

    pub fn held_bytes(&self) -> usize {
        self.session.as_ref().map_or(0, |session| session.merger.held_bytes())
    }

    pub fn statuses(&self, now: Time) -> impl Iterator<Item = PathStatus> {
        PathId::all().zip(&self.paths).filter_map(move |(id, path)| Some(path.as_ref()?.status(now, id)))
    }

    fn on_frame(
        &mut self,
        now: Time,
        header: &EnvelopeHeader,
        (frame, flags): (&Frame<'_>, FrameFlags),
        received: &Received<'_>,
        sink: &mut Sink<'_>,
    ) -> Result<(), Rejection> {
        let Received { from, datagram, .. } = *received;
        let challenge = |tunnel: &Self| tunnel.challenge(header.session, header.path, from.remote);
        let is_proof = matches!(*frame, Frame::Ping { response, .. } if response == challenge(self));
        if !is_proof && !self.takes_without_proof(now, header.session, flags) {
            self.challenge_stranger(now, header, challenge(self), received);
            return Err(Rejection::Replay);
        }
        if self.sender() != Some(header.session) {
            self.take_sender(now, header.session, sink);
        }
        let Some(session) = &mut self.session else { return Ok(()) };
        let path = self.paths[header.path.index()].get_or_insert_with(|| InboundPath::new(from));
        let is_overtaken = path.newest() > Some(header.counter);
        if !path.admit(now, header.counter, from, datagram.bytes.len() + self.ip_header) {
            return Err(Rejection::Replay);
        }
        session.heard = now;
        if is_proof && path.peer == from {
            path.is_proven = true;
            session.is_proven = true;
            self.demands_proof = self.secrecy.key.is_some();
        }
        match frame {
            Frame::Data(data) => {
                if flags.wants_ack {
                    path.ack_soon(now);
                }
                path.last_data = Some(now);
                session.carries_data = true;
                session.merger.add(now, data, datagram.class, is_overtaken, sink);
            }
            Frame::Ping { latency, .. } => {
                path.ack_now(now);
                self.latency = (*latency).clamp(*LATENCY_RANGE.start(), self.own_latency);
            }
            Frame::Ack(_) => return Err(Rejection::Malformed),
        }
        if !self.is_group {
            path.challenge_if_due(now);
        }
        Ok(())
    }

    /// A sender that hears nobody cannot answer, and a group's is not asked to.
    fn takes_without_proof(&self, now: Time, sender: u64, flags: FrameFlags) -> bool {
        let could_prove = self.secrecy.key.is_some() && flags.is_two_way;
        match &self.session {
            Some(session) if session.id == sender => session.is_proven || !could_prove,
            Some(session) if now - session.heard < TAKE_OVER_TIME => false,
            _ => !self.demands_proof && !could_prove,
        }
    }

    fn take_sender(&mut self, now: Time, id: u64, sink: &mut Sink<'_>) {
        self.flush(now, sink);
        self.session = Some(Session {
            id,
            inbound: self.secrecy.cipher_from_sender(id),
            outbound: self.secrecy.cipher_from_receiver(id, self.id),
            heard: now,
            is_proven: false,
            merger: Merger::new(),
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

    fn challenge_stranger(
        &mut self,
        now: Time,
        header: &EnvelopeHeader,
        challenge: u32,
        received: &Received<'_>,
    ) {
        if self.is_group || now < self.next_stranger {
            return;
        }
        let cipher = self.secrecy.cipher_from_receiver(header.session, self.id);
        self.seal(header.path, &cipher, &Frame::Ack(Ack { challenge, ..Ack::default() }));
        if self.packet.len() <= received.datagram.bytes.len() {
            self.next_stranger = now + STRANGER_INTERVAL;
            self.output.push_on(
                header.path,
                TransmitKind::Envelope,
                Some(received.from),
                self.packet[..].into(),
            );
        }
    }

    fn send_on(&mut self, id: PathId, cipher: &Cipher, frame: &Frame<'_>, class: u8) {
        self.seal(id, cipher, frame);
        if let Some(path) = &mut self.paths[id.index()]
            && path.spend(self.packet.len() + self.ip_header)
        {
            self.output.push_on(
                id,
                TransmitKind::Envelope,
                Some(path.peer),
                Datagram { bytes: &self.packet, class },
            );
        }
    }

    fn seal(&mut self, path: PathId, cipher: &Cipher, frame: &Frame<'_>) {
        let counter = &mut self.counters[path.index()];
        *counter += 1;
        let protection = self.secrecy.protection();
        let header =
            EnvelopeHeader { from: Role::Receiver, protection, path, session: self.id, counter: *counter };
        cipher.seal(&header, frame, FrameFlags::default(), &mut self.packet);
    }
}
