//! The sending end of a tunnel: it seals what the scheduler places, pings the paths, and opens what comes back.

use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use super::parts::{Assembler, split};

use super::scheduler::{Carrier, Scheduler};
use super::status::PathStatus;
use super::subflow::Subflow;
use super::window::SendWindow;
use crate::config::{PathKind, SenderConfig};
use crate::io::{Datagram, PathId, Transmit, TransmitKind};
use crate::link::model::{PathEstimate, Pooled};
use crate::link::replay::ReplayWindow;
use crate::queue::TransmitQueue;
use crate::ring::widen32;
use crate::time::{Time, earliest, is_due, ms};
use crate::wire::{
    Ack, Cipher, Data, EnvelopeHeader, Frame, FrameFlags, Protection, Rejection, Role, Secrecy, WHOLE_FIELDS,
    with_label,
};

/// Paths are pinged until the stream has paused for this long. An idle sender needs no waking.
const IDLE_TIME: Duration = ms(5000);

/// Further paths wait this long for the primary to answer, by which the receiver has mostly met their sender.
const HEAD_START: Duration = ms(100);

/// After this long without a word from a receiver, the link is taken to be one-way.
const ONE_WAY_TIME: Duration = ms(1000);

/// What a further path has carried blurs the arrival times of the whole for this long.
const POOLING_TIME: Duration = ms(2000);

/// The pings in a train, which costs 5 kB.
const TRAIN_LENGTH: usize = 8;

/// As many as shape a group's repair.
const MAX_PEERS: usize = 512;

/// A receiver whose envelopes have been opened.
#[derive(Debug)]
struct KnownReceiver {
    session: u64,
    cipher: Cipher,
    protection: Protection,
    first_heard: Time,
    counters: [ReplayWindow; PathId::LIMIT],
    /// It sends each datagram by several paths.
    numbers: ReplayWindow,
    assembler: Assembler,
}

/// Writes envelopes.
#[derive(Debug)]
struct Sealer {
    session: u64,
    secrecy: Secrecy,
    /// That of data. A ping ends in padding, and so can have a checksum whether or not the receiver knows of those.
    protection: Protection,
    cipher: Cipher,
    flags: FrameFlags,
    ip_header: usize,
    packet: Vec<u8>,
    output: TransmitQueue,
}

impl Sealer {
    fn send(&mut self, now: Time, path: &mut Subflow, frame: &Frame<'_>, number: Option<u64>, class: u8) {
        let header = EnvelopeHeader {
            from: Role::Sender,
            protection: if let Frame::Data(_) = frame { self.protection } else { self.secrecy.protection() },
            path: path.id,
            session: self.session,
            counter: path.counter(),
        };
        self.cipher.seal(&header, frame, self.flags, &mut self.packet);
        path.on_sent(now, number, self.packet.len() + self.ip_header);
        self.output.push_on(path.id, TransmitKind::Envelope, None, Datagram { bytes: &self.packet, class });
    }
}

impl Carrier for Sealer {
    fn carry(&mut self, now: Time, path: &mut Subflow, number: u64, is_spare: bool, window: &mut SendWindow) {
        let awaited = window.on_sent(number, path.id, is_spare);
        let packet = &window.packets[number];
        let data = Data { number: number as u32, awaited, is_spare, part: packet.part, bytes: &packet.bytes };
        self.send(now, path, &Frame::Data(data), Some(number), packet.class);
    }
}

#[derive(Debug)]
pub(crate) struct TunnelSender {
    scheduler: Scheduler,
    sealer: Sealer,
    wraps_all: bool,
    is_group: bool,
    adapts_media: bool,
    mtu: usize,
    /// The latest comes last.
    peers: Vec<KnownReceiver>,
    heard: Option<Time>,
    /// The receiver that last answered on the primary, and when.
    primary_peer: Option<(u64, Time)>,
    /// For each path, whether a receiver other than that one answers on it.
    leads_elsewhere: [bool; PathId::LIMIT],
    /// Whether a receiving agent is known to be on the primary. A player without one must not get our pings.
    has_receiver: bool,
    /// The first and the latest media packet.
    media: Option<(Time, Time)>,
    /// The number of the next part, where there is only one path and so no window.
    next_number: u32,
    /// Buffers for a frame that has been opened, and for a datagram with its label.
    opened: Vec<u8>,
    labelled: Vec<u8>,
}

impl TunnelSender {
    pub fn new(session: u64, config: &SenderConfig) -> Self {
        let secrecy = config.secrecy();
        Self {
            scheduler: Scheduler::new(
                &config.further_paths,
                config.latency,
                Self::growth(config) + config.header_bytes(),
            ),
            sealer: Sealer {
                session,
                cipher: secrecy.cipher_from_sender(session),
                protection: secrecy.protection(),
                secrecy,
                flags: FrameFlags { wants_ack: !config.further_paths.is_empty(), is_two_way: false },
                ip_header: config.header_bytes(),
                packet: Vec::new(),
                output: TransmitQueue::default(),
            },
            wraps_all: config.wraps_all(),
            is_group: config.path == PathKind::Group,
            adapts_media: config.adapts_media(),
            mtu: config.mtu,
            peers: Vec::new(),
            heard: None,
            primary_peer: None,
            leads_elsewhere: Default::default(),
            has_receiver: false,
            media: None,
            next_number: 0,
            opened: Vec::new(),
            labelled: Vec::new(),
        }
    }

    /// The bytes that an envelope adds to a datagram under these settings.
    pub fn growth(config: &SenderConfig) -> usize {
        if config.has_tunnel() { config.secrecy().overhead() + WHOLE_FIELDS } else { 0 }
    }

    pub fn set_mtu(&mut self, mtu: usize) {
        self.mtu = mtu;
    }

    /// Takes what it needs from the estimate of the whole.
    pub fn follow(&mut self, estimate: &PathEstimate) {
        self.has_receiver = estimate.receivers > 0;
        // Until the tunnel is answered, only the primary can have brought it.
        if !self.is_answered() {
            self.scheduler.paths[0].empty_trip = estimate.empty_trip;
        }
        self.scheduler.latency = estimate.latency;
        self.scheduler.needed_rate = if self.adapts_media { 0.0 } else { estimate.byte_rate };
        for path in &mut self.scheduler.paths {
            path.set_media_rate(estimate.byte_rate);
        }
    }

    /// What the paths can do together. Idle ones count only if the stream adapts, as it must not shrink while they have room.
    pub fn pooled(&self, now: Time) -> Option<Pooled> {
        let counts = |path: &Subflow| self.adapts_media || path.has_had_data_since(now.before(POOLING_TIME));
        self.scheduler.pooled(now, counts)
    }

    pub fn on_media(&mut self, now: Time) {
        self.media = Some((self.media.map_or(now, |(first, _)| first), now));
    }

    /// Sends a datagram in envelopes and returns true, unless the primary is all there is and needs none.
    pub fn wrap(&mut self, now: Time, is_repair: bool, channel: u8, datagram: Datagram<'_>) -> bool {
        if !self.wraps_all && !self.scheduler.has_choice(now) {
            self.scheduler.paths[0].on_bare(now, datagram.bytes.len() + self.sealer.ip_header);
            return false;
        }
        self.update_flags(now);
        let datagram = with_label(channel, datagram, &mut self.labelled);
        for (part, bytes) in
            split(datagram.bytes, self.mtu - self.sealer.ip_header - self.sealer.secrecy.overhead())
        {
            if let [only] = &mut self.scheduler.paths[..] {
                let frame =
                    Frame::Data(Data { number: self.next_number, awaited: 0, is_spare: false, part, bytes });
                self.next_number = self.next_number.wrapping_add(1);
                self.sealer.send(now, only, &frame, None, datagram.class);
                only.forget_in_flight();
            } else {
                let number = self.scheduler.window.push(now, is_repair, datagram.class, part, bytes);
                self.scheduler.place(now, number, &mut self.sealer);
            }
        }
        true
    }

    /// Queues a datagram as it is, behind the envelopes so far.
    pub fn pass(&mut self, channel: u8, kind: TransmitKind, datagram: Datagram<'_>) {
        self.sealer.output.push_in(channel, kind, datagram);
    }

    /// A datagram has come back without an envelope.
    pub fn on_bare(&mut self, now: Time, ip_bytes: usize) {
        self.scheduler.paths[0].on_received(now, ip_bytes);
    }

    /// Takes an envelope from a receiver. Returns whether it completes a datagram, which is then in `datagram`.
    pub fn on_envelope(
        &mut self,
        now: Time,
        header: &EnvelopeHeader,
        envelope: &[u8],
        datagram: &mut Vec<u8>,
    ) -> Result<bool, Rejection> {
        if header.from != Role::Receiver || header.path.index() >= self.scheduler.paths.len() {
            return Err(Rejection::Malformed);
        }
        let mut opened = mem::take(&mut self.opened);
        let outcome = self.open(now, header, envelope, &mut opened).and_then(|frame| {
            if !self.is_from_our_receiver(now, header) {
                return Ok(false);
            }
            self.heard = Some(now);
            self.sealer.protection = header.protection;
            self.scheduler.paths[header.path.index()]
                .on_received(now, envelope.len() + self.sealer.ip_header);
            match frame {
                Frame::Data(data) => Ok(self.assemble(&data, datagram)),
                Frame::Ack(ack) => {
                    self.on_ack(now, header.path, &ack);
                    Ok(false)
                }
                Frame::Ping { .. } => Err(Rejection::Malformed),
            }
        });
        self.opened = opened;
        outcome
    }

    pub fn deadline(&self) -> Option<Time> {
        if !self.sealer.output.is_empty() {
            return Some(Time::ZERO);
        }
        let pings = self.scheduler.paths.iter().map(|path| self.ping_at(path));
        earliest(pings.chain([self.scheduler.deadline()]))
    }

    pub fn on_timeout(&mut self, now: Time) {
        self.update_flags(now);
        if is_due(self.scheduler.deadline(), now) {
            self.scheduler.review(now, &mut self.sealer);
        }
        for index in 0..self.scheduler.paths.len() {
            if is_due(self.ping_at(&self.scheduler.paths[index]), now) {
                self.ping(now, index, 0);
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.sealer.output.is_empty()
    }

    pub fn pop(&mut self) -> Option<Transmit<'_>> {
        self.sealer.output.pop()
    }

    pub fn buffered_bytes(&self) -> usize {
        self.scheduler.window.bytes()
    }

    /// Whether any receiver has shown that it has a tunnel.
    pub fn is_answered(&self) -> bool {
        self.heard.is_some()
    }

    /// Nothing if there is only one path.
    pub fn statuses(&self, now: Time) -> impl Iterator<Item = PathStatus> {
        self.scheduler.paths.iter().filter(|_| !self.further().is_empty()).map(move |path| PathStatus {
            leads_elsewhere: self.leads_elsewhere[path.id.index()],
            ..path.status(now)
        })
    }

    /// All IP bytes that have gone either way.
    pub fn total_bytes(&self) -> u64 {
        self.scheduler.paths.iter().map(Subflow::total_bytes).sum()
    }

    fn further(&self) -> &[Subflow] {
        &self.scheduler.paths[1..]
    }

    fn update_flags(&mut self, now: Time) {
        self.sealer.flags.is_two_way =
            !self.is_group && self.heard.is_some_and(|heard| now - heard < ONE_WAY_TIME);
    }

    /// `response` answers a challenge, unless it is zero.
    fn ping(&mut self, now: Time, index: usize, response: u32) {
        let path = &self.scheduler.paths[index];
        let needs_train = path.role.is_some()
            && path.is_up(now)
            && (!path.is_measured() || self.scheduler.is_poor(now, path));
        let path = &mut self.scheduler.paths[index];
        let is_large = needs_train && path.take_turn_for_train(now);
        for _ in 0..if is_large { TRAIN_LENGTH } else { 1 } {
            self.sealer.send(
                now,
                path,
                &Frame::Ping { response, latency: self.scheduler.latency, is_large },
                None,
                0,
            );
        }
    }

    fn ping_at(&self, path: &Subflow) -> Option<Time> {
        let (first_media, last_media) = self.media.filter(|_| !self.further().is_empty())?;
        let not_before = match path.role {
            None if !self.has_receiver && !self.is_answered() => return None,
            Some(_) if !self.is_answered() => first_media + HEAD_START,
            _ => first_media,
        };
        Some(path.ping_at().max(not_before)).filter(|&at| at < last_media + IDLE_TIME)
    }

    /// Opens an envelope, and makes its writer the latest peer.
    fn open<'a>(
        &mut self,
        now: Time,
        header: &EnvelopeHeader,
        envelope: &'a [u8],
        buffer: &'a mut Vec<u8>,
    ) -> Result<Frame<'a>, Rejection> {
        self.sealer.secrecy.check(header)?;
        let known = self.peers.iter().rposition(|peer| peer.session == header.session);
        let cipher = match known {
            Some(index) if self.peers[index].protection != header.protection => {
                return Err(Rejection::Malformed);
            }
            Some(index) => self.peers[index].cipher.clone(),
            None => self.sealer.secrecy.cipher_from_receiver(self.sealer.session, header.session),
        };
        let (frame, _) = cipher.open(header, envelope, buffer)?;
        let mut peer = known.map(|index| self.peers.remove(index)).unwrap_or_else(|| KnownReceiver {
            session: header.session,
            cipher,
            protection: header.protection,
            first_heard: now,
            counters: Default::default(),
            numbers: ReplayWindow::default(),
            assembler: Assembler::default(),
        });
        let is_new = peer.counters[header.path.index()].admit(header.counter);
        if self.peers.len() == MAX_PEERS {
            self.peers.remove(0);
        }
        self.peers.push(peer);
        if is_new { Ok(frame) } else { Err(Rejection::Replay) }
    }

    /// Whether the latest peer is the one that the primary leads to. Another would acknowledge what the player never gets.
    ///
    /// A receiver that has restarted is new too, but then the old one is no longer heard.
    fn is_from_our_receiver(&mut self, now: Time, header: &EnvelopeHeader) -> bool {
        if header.path == PathId::PRIMARY {
            self.primary_peer = Some((header.session, now));
        }
        let is_other = self
            .primary_peer
            .zip(self.peers.last())
            .is_some_and(|((ours, heard), peer)| peer.session != ours && heard > peer.first_heard);
        self.leads_elsewhere[header.path.index()] = is_other;
        !is_other
    }

    fn assemble(&mut self, data: &Data<'_>, datagram: &mut Vec<u8>) -> bool {
        let Some(peer) = self.peers.last_mut() else { return false };
        let number = peer.numbers.widen(data.number);
        if !peer.numbers.admit(number) {
            return false;
        }
        let Some(whole) = peer.assembler.add(data.number, data.part, data.bytes) else { return false };
        datagram.clear();
        datagram.extend_from_slice(whole);
        true
    }

    fn on_ack(&mut self, now: Time, id: PathId, ack: &Ack<'_>) {
        let Scheduler { paths, window, latency, .. } = &mut self.scheduler;
        if paths[id.index()]
            .on_ack(now, ack, *latency, |number, has_arrived| window.on_fate(number, id, has_arrived))
        {
            if let Some(released) = ack.released {
                window.trim(widen32(released, window.packets.end()), Time::ZERO);
            }
            self.scheduler.review_now(now);
        }
        // The answer goes ahead of all else, as the receiver drops what comes before it.
        if ack.challenge != 0 {
            self.update_flags(now);
            self.ping(now, id.index(), ack.challenge);
        }
    }
}
