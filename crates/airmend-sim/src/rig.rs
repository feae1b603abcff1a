//! A camera, the real agents, a medium and players, on a clock that jumps from one event to the next.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use airmend_core::{
    ConfigError, Datagram, Format, PathId, PathKind, Port, Received, Receiver, ReceiverConfig, ReceiverInput,
    Sender, SenderConfig, SenderInput, Time, TransmitKind, Verdict, is_own_packet,
};
use airmend_media::{Rtp, is_rtcp};

use crate::event_queue::EventQueue;
use crate::frame_trace::{Frame, ScheduledPacket};
use crate::link::Link;
use crate::medium::{End, Medium, Packet};
use crate::score::{Player, Score, SendLog};

/// The addresses that the agents see of each other, from the range for documentation (RFC 5737).
const SENDER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1)), 5000);
const RECEIVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 2)), 5002);

/// Each path has a port of its own at the sender.
fn sender_on(path: usize) -> SocketAddr {
    SocketAddr::new(SENDER.ip(), SENDER.port() + path as u16)
}

/// What a player gets for a datagram that crosses as RIST: MPEG-TS without its RTP, and other RTP with an even SSRC.
fn through_rist(datagram: &[u8]) -> Cow<'_, [u8]> {
    const MPEG_TS: u8 = 33;
    const SSRC_END: usize = 11;
    match Rtp::parse(datagram) {
        Some(rtp) if rtp.payload_type() == MPEG_TS => rtp.payload().into(),
        Some(_) => {
            let mut even = datagram.to_vec();
            even[SSRC_END] &= !1;
            even.into()
        }
        None => datagram.into(),
    }
}

/// The medium, and the links beside it.
struct Paths<'a, M>(&'a mut M, &'a mut [Link]);

impl<'a, M: Medium> Paths<'a, M> {
    fn get(self, path: usize) -> Option<&'a mut dyn Medium> {
        match path.checked_sub(1) {
            None => Some(self.0),
            Some(further) => Some(self.1.get_mut(further)?),
        }
    }
}

/// What was put on the medium and on further paths, in both directions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Datagrams from the camera.
    pub sources: u64,
    /// Their IP bytes.
    pub source_bytes: u64,
    /// All packets, the camera's included.
    pub packets: u64,
    /// Their IP bytes.
    pub bytes: u64,
    /// The same for each path.
    pub path_bytes: [u64; PathId::LIMIT],
    /// The IP bytes that receivers sent.
    pub feedback_bytes: u64,
    /// The largest UDP payload.
    pub largest: usize,
}

impl Traffic {
    /// The bytes beyond the camera's, as a share of those.
    pub fn byte_overhead(&self) -> f64 {
        self.bytes as f64 / self.source_bytes.max(1) as f64 - 1.0
    }

    /// The packets beyond the camera's, as a share of those.
    pub fn packet_overhead(&self) -> f64 {
        self.packets as f64 / self.sources.max(1) as f64 - 1.0
    }

    fn carry(&mut self, paths: Paths<'_, impl Medium>, path: usize, now: Time, from: End, packet: Packet) {
        let Some(medium) = paths.get(path) else { return };
        self.count(path, from, &packet);
        medium.send(now, from, packet);
    }

    fn count(&mut self, path: usize, from: End, packet: &Packet) {
        self.path_bytes[path] += packet.ip_bytes() as u64;
        self.packets += 1;
        self.bytes += packet.ip_bytes() as u64;
        if from != End::Sender {
            self.feedback_bytes += packet.ip_bytes() as u64;
        }
        self.largest = self.largest.max(packet.bytes.len());
    }
}

#[derive(Debug, Default)]
struct Station {
    /// Without an agent the player gets what the medium delivers.
    agent: Option<Receiver>,
    has_repair_port: bool,
    player: Player,
    /// The earliest wake-up that is scheduled for it.
    wakes_at: Option<Time>,
}

/// One flow from end to end. It starts with no agents.
#[derive(Debug)]
pub struct Rig<M> {
    /// The medium, which may be changed between steps.
    pub medium: M,
    /// The links of the sender's [further paths](SenderConfig::further_paths), which lead to the first player.
    pub further_links: Vec<Link>,
    /// The sending agent, if one runs.
    pub sender: Option<Sender>,
    /// What was put on the medium. Reset it to leave out a warm-up.
    pub traffic: Traffic,
    /// Set it to keep all that the first player gets.
    pub recording: Option<Vec<(Time, Packet)>>,
    now: Time,
    stations: Vec<Station>,
    wake_ups: EventQueue<usize>,
    send_log: SendLog,
    is_rist_rtp: bool,
    seed: u64,
}

impl<M: Medium> Rig<M> {
    /// A rig with this many players.
    pub fn new(medium: M, players: usize, seed: u64) -> Self {
        Self {
            medium,
            further_links: Vec::new(),
            sender: None,
            traffic: Traffic::default(),
            recording: None,
            now: Time::ZERO,
            stations: (0..players).map(|_| Station::default()).collect(),
            wake_ups: EventQueue::default(),
            send_log: SendLog::default(),
            is_rist_rtp: false,
            seed: seed << 32,
        }
    }

    /// Starts all agents with the same settings.
    pub fn start(&mut self, config: &SenderConfig) -> Result<(), ConfigError> {
        self.start_sender(config)?;
        (0..self.stations.len()).try_for_each(|index| self.start_receiver(index, config))
    }

    /// Starts the sending agent, in place of any that runs.
    pub fn start_sender(&mut self, config: &SenderConfig) -> Result<(), ConfigError> {
        self.seed += 1;
        self.is_rist_rtp = config.format == Format::Rist;
        self.sender = Some(config.clone().build(self.seed)?);
        Ok(())
    }

    /// Starts a receiving agent, in place of any that runs there.
    pub fn start_receiver(&mut self, index: usize, config: &SenderConfig) -> Result<(), ConfigError> {
        self.seed += 1;
        config.check()?;
        let mut receiver = ReceiverConfig::from(config);
        receiver.waits_for_start = true;
        self.stations[index].agent = Some(receiver.build(self.seed)?);
        self.stations[index].has_repair_port = config.path != PathKind::Shared;
        Ok(())
    }

    /// Stops a receiving agent at once. What it held is lost.
    pub fn stop_receiver(&mut self, index: usize) {
        self.stations[index].agent = None;
    }

    /// A receiving agent, if it runs.
    pub fn receiver(&self, index: usize) -> Option<&Receiver> {
        self.stations[index].agent.as_ref()
    }

    /// The same, to take its events.
    pub fn receiver_mut(&mut self, index: usize) -> Option<&mut Receiver> {
        self.stations[index].agent.as_mut()
    }

    /// The virtual time.
    pub fn now(&self) -> Time {
        self.now
    }

    /// Has the camera send a datagram of the frame with this index, now.
    pub fn send(&mut self, frame: usize, media: Datagram<'_>) {
        // RIST wraps a stream that has turned out not to be RTP, and leaves its bytes alone.
        self.is_rist_rtp &= Rtp::parse(media.bytes).is_some() || is_rtcp(media.bytes);
        let expected = if self.is_rist_rtp { through_rist(media.bytes) } else { media.bytes.into() };
        self.send_log.note(self.now, frame, &expected);
        self.traffic.sources += 1;
        self.traffic.source_bytes += media.bytes.len() as u64 + 28;
        let mut verdict = Verdict::Forward;
        if let Some(sender) = &mut self.sender {
            // The queue is read before this packet joins it.
            if let Some(sample) = self.medium.radio(self.now) {
                sender.handle(self.now, SenderInput::Radio { path: PathId::PRIMARY, sample });
            }
            verdict = sender.handle(self.now, SenderInput::Media(media));
        }
        if verdict == Verdict::Forward {
            let paths = Paths(&mut self.medium, &mut self.further_links);
            self.traffic.carry(paths, 0, self.now, End::Sender, media.into());
        }
    }

    /// Has the camera send each packet when it is due, counting from the clock's origin.
    pub fn play(&mut self, packets: impl IntoIterator<Item = ScheduledPacket>) {
        for packet in packets {
            self.run_until(Time::ZERO + packet.due);
            self.send(packet.frame, packet.bytes[..].into());
        }
    }

    /// Lets this much time pass.
    pub fn run_for(&mut self, span: Duration) {
        self.run_until(self.now + span);
    }

    /// Lets time pass up to `end`.
    pub fn run_until(&mut self, end: Time) {
        while let Some(next) = self.next_event().filter(|&next| next <= end) {
            self.now = self.now.max(next);
            self.step();
        }
        self.now = self.now.max(end);
    }

    /// When something next happens by itself.
    pub fn next_event(&self) -> Option<Time> {
        let sender = self.sender.as_ref().and_then(Sender::poll_timeout);
        let further = self.further_links.iter().map(Link::deadline);
        further.chain([sender, self.medium.deadline(), self.wake_ups.next_time()]).flatten().min()
    }

    /// Scores a player on the frames from `first` on.
    pub fn score(&self, player: usize, frames: &[Frame], first: usize, budget: Duration) -> Score {
        self.stations[player].player.score(&self.send_log, frames, first, self.medium.delay(), budget)
    }

    /// For each frame that was sent, when a player had all of it. `None` if it never did.
    pub fn frame_arrivals(&self, player: usize) -> Vec<Option<Time>> {
        self.stations[player].player.frame_arrivals(&self.send_log)
    }

    /// Does all that is due now. As on a real host, an agent takes in all that has arrived before it is polled.
    fn step(&mut self) {
        let now = self.now;
        while let Some(transmit) = self.sender.as_mut().and_then(|sender| sender.poll_transmit(now)) {
            let is_parity =
                matches!(transmit.kind, TransmitKind::Parity { port_offset: 1.. } | TransmitKind::Rtcp);
            let packet = Packet { is_parity, ..transmit.datagram.into() };
            if transmit.kind == TransmitKind::Retransmission {
                self.traffic.count(0, End::Sender, &packet);
                self.medium.resend(now, packet);
            } else {
                let paths = Paths(&mut self.medium, &mut self.further_links);
                self.traffic.carry(paths, transmit.path.index(), now, End::Sender, packet);
            }
        }
        for path in 0..=self.further_links.len() {
            while let Some((end, packet)) =
                Paths(&mut self.medium, &mut self.further_links).get(path).and_then(|medium| medium.poll(now))
            {
                match (end, &mut self.sender) {
                    (End::Receiver(index), _) => self.receive(index, path, &packet),
                    (End::Sender, Some(sender)) => {
                        let received = Received::new(Port::Media, RECEIVER, packet.datagram());
                        sender.handle(now, SenderInput::Packet(received));
                    }
                    (End::Sender, None) => {}
                }
            }
        }
        while let Some(index) = self.wake_ups.pop_due(now) {
            if self.stations[index].wakes_at.take_if(|due| *due <= now).is_some() {
                self.poll_station(index);
            }
        }
    }

    fn receive(&mut self, index: usize, path: usize, packet: &Packet) {
        let station = &mut self.stations[index];
        // A medium carries no port numbers, so they are made up again from what the packet is.
        let port = if packet.is_parity {
            Port::Parity
        } else if station.has_repair_port && is_own_packet(&packet.bytes) {
            Port::Repair
        } else {
            Port::Media
        };
        let verdict = match &mut station.agent {
            Some(agent) => agent.handle(
                self.now,
                ReceiverInput::Packet(Received::new(port, sender_on(path), packet.datagram())),
            ),
            None if packet.is_parity => Verdict::Drop,
            None => Verdict::Forward,
        };
        if verdict == Verdict::Forward {
            let recording = self.recording.as_mut().filter(|_| index == 0);
            play(&mut station.player, recording, &self.send_log, self.now, packet.datagram());
        }
        self.book_wake_up(index);
    }

    fn poll_station(&mut self, index: usize) {
        let Station { agent: Some(agent), player, .. } = &mut self.stations[index] else { return };
        while let Some(transmit) = agent.poll_transmit(self.now) {
            if let Some(destination) = transmit.destination {
                let path = usize::from(destination.remote.port() - SENDER.port());
                let paths = Paths(&mut self.medium, &mut self.further_links);
                self.traffic.carry(paths, path, self.now, End::Receiver(index), transmit.datagram.into());
            } else {
                let recording = self.recording.as_mut().filter(|_| index == 0);
                play(player, recording, &self.send_log, self.now, transmit.datagram);
            }
        }
        self.book_wake_up(index);
    }

    fn book_wake_up(&mut self, index: usize) {
        let station = &mut self.stations[index];
        let Some(timeout) = station.agent.as_ref().and_then(Receiver::poll_timeout) else { return };
        let due = timeout.max(self.now);
        if station.wakes_at.is_none_or(|scheduled| due < scheduled) {
            station.wakes_at = Some(due);
            self.wake_ups.schedule(due, index);
        }
    }
}

fn play(
    player: &mut Player,
    recording: Option<&mut Vec<(Time, Packet)>>,
    sent: &SendLog,
    now: Time,
    media: Datagram<'_>,
) {
    player.receive(sent, now, media.bytes);
    if let Some(recording) = recording {
        recording.push((now, media.into()));
    }
}
