//! A camera, the real agents, a medium and players, on a clock that jumps from one event to the next.

use std::time::Duration;

use airmend_core::{Config, ConfigError, Datagram, Output, Receiver, Sender, Time};

use crate::agenda::Agenda;
use crate::{End, Frame, Medium, Packet, Player, ScheduledPacket, Score, SendLog};

/// What was put on the medium, in both directions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Datagrams from the camera.
    pub sources: u64,
    /// Their IP bytes.
    pub source_bytes: u64,
    /// All packets, the sources included.
    pub packets: u64,
    /// Their IP bytes.
    pub bytes: u64,
    /// The IP bytes that receivers sent.
    pub feedback_bytes: u64,
    /// The largest UDP payload.
    pub largest: usize,
}

impl Traffic {
    /// The bytes beyond the sources', as a share of those.
    pub fn byte_overhead(&self) -> f64 {
        self.bytes as f64 / self.source_bytes.max(1) as f64 - 1.0
    }

    /// The packets beyond the sources, as a share of those.
    pub fn packet_overhead(&self) -> f64 {
        self.packets as f64 / self.sources.max(1) as f64 - 1.0
    }

    fn carry(&mut self, medium: &mut impl Medium, now: Time, from: End, packet: impl Into<Packet>) {
        let packet = packet.into();
        self.packets += 1;
        self.bytes += packet.ip_bytes() as u64;
        self.feedback_bytes += if from == End::Sender { 0 } else { packet.ip_bytes() as u64 };
        self.largest = self.largest.max(packet.bytes.len());
        medium.send(now, from, packet);
    }
}

#[derive(Debug, Default)]
struct Station {
    /// Without an agent the player gets what the medium delivers.
    agent: Option<Receiver>,
    player: Player,
    /// The earliest wake-up that is booked for it.
    wakes_at: Option<Time>,
}

/// One flow from end to end. It starts with no agents.
#[derive(Debug)]
pub struct Rig<M> {
    /// The medium, which may be changed between steps.
    pub medium: M,
    /// The sending agent, if one runs.
    pub sender: Option<Sender>,
    /// What was put on the medium. Reset it to leave out a warm-up.
    pub traffic: Traffic,
    /// Set it to keep all that the first player gets.
    pub recording: Option<Vec<(Time, Packet)>>,
    alters_sources: bool,
    now: Time,
    stations: Vec<Station>,
    wake_ups: Agenda<usize>,
    send_log: SendLog,
    seed: u64,
}

impl<M: Medium> Rig<M> {
    /// A rig with this many players.
    pub fn new(medium: M, players: usize, seed: u64) -> Self {
        Self {
            medium,
            sender: None,
            traffic: Traffic::default(),
            recording: None,
            alters_sources: false,
            now: Time::ZERO,
            stations: (0..players).map(|_| Station::default()).collect(),
            wake_ups: Agenda::default(),
            send_log: SendLog::default(),
            seed: seed << 32,
        }
    }

    /// Starts all agents with the same settings.
    pub fn start(&mut self, config: &Config) -> Result<(), ConfigError> {
        self.start_sender(config)?;
        (0..self.stations.len()).try_for_each(|index| self.start_receiver(index, config))
    }

    /// Starts the sending agent, in place of any that runs.
    pub fn start_sender(&mut self, config: &Config) -> Result<(), ConfigError> {
        self.seed += 1;
        self.alters_sources = config.alters_sources();
        self.sender = Some(Sender::new(config.clone(), self.seed)?);
        Ok(())
    }

    /// Starts a receiving agent, in place of any that runs there.
    pub fn start_receiver(&mut self, index: usize, config: &Config) -> Result<(), ConfigError> {
        self.seed += 1;
        self.stations[index].agent = Some(Receiver::new(config.clone(), self.seed)?);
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

    /// The virtual time.
    pub fn now(&self) -> Time {
        self.now
    }

    /// Has the camera send a datagram of the frame with this index, now.
    pub fn send(&mut self, frame: usize, source: Datagram<'_>) {
        self.send_log.note(self.now, frame, source.bytes);
        self.traffic.sources += 1;
        self.traffic.source_bytes += source.bytes.len() as u64 + 28;
        let Some(sender) = &mut self.sender else {
            return self.traffic.carry(&mut self.medium, self.now, End::Sender, source);
        };
        // The queue is read before this source joins it.
        self.medium.radio(self.now).into_iter().for_each(|sample| sender.on_radio(self.now, sample));
        if self.alters_sources {
            return sender.take_source(self.now, source);
        }
        self.traffic.carry(&mut self.medium, self.now, End::Sender, source);
        sender.on_source(self.now, source);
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
        let sender = self.sender.as_ref().and_then(Sender::deadline);
        [sender, self.medium.deadline(), self.wake_ups.next_time()].into_iter().flatten().min()
    }

    /// Scores a player on the frames from `first` on.
    pub fn score(&self, player: usize, frames: &[Frame], first: usize, budget: Duration) -> Score {
        self.stations[player].player.score(&self.send_log, frames, first, self.medium.delay(), budget)
    }

    fn step(&mut self) {
        let now = self.now;
        if let Some(sender) =
            self.sender.as_mut().filter(|sender| sender.deadline().is_some_and(|due| due <= now))
        {
            sender.poll(now, |datagram| self.traffic.carry(&mut self.medium, now, End::Sender, datagram));
            sender.poll_parity(now, |_, parity| {
                self.traffic.carry(
                    &mut self.medium,
                    now,
                    End::Sender,
                    Packet { is_parity: true, ..parity.into() },
                )
            });
        }
        while let Some((end, packet)) = self.medium.poll(now) {
            match (end, &mut self.sender) {
                (End::Receiver(index), _) => self.drive(index, Some(&packet)),
                (End::Sender, Some(sender)) => _ = sender.on_feedback(now, &packet.bytes),
                (End::Sender, None) => {}
            }
        }
        while let Some(index) = self.wake_ups.pop_due(now) {
            if self.stations[index].wakes_at.take_if(|due| *due <= now).is_some() {
                self.drive(index, None);
            }
        }
    }

    /// Gives a station a datagram, or else its wake-up.
    fn drive(&mut self, index: usize, packet: Option<&Packet>) {
        let (now, Station { agent, player, wakes_at }) = (self.now, &mut self.stations[index]);
        let mut output = |output: Output<'_>| match output {
            Output::Deliver(source) => {
                player.receive(&self.send_log, now, source.bytes);
                self.recording
                    .iter_mut()
                    .filter(|_| index == 0)
                    .for_each(|kept| kept.push((now, source.into())));
            }
            Output::Feedback(feedback) => {
                self.traffic.carry(&mut self.medium, now, End::Receiver(index), feedback)
            }
        };
        let Some(agent) = agent else {
            return packet
                .iter()
                .filter(|packet| !packet.is_parity)
                .for_each(|source| output(Output::Deliver(source.datagram())));
        };
        match packet {
            Some(packet) if packet.is_parity => agent.on_parity(now, &packet.bytes, output),
            Some(packet) => _ = agent.on_datagram(now, packet.datagram(), output),
            None => agent.poll(now, output),
        }
        if let Some(due) = agent.deadline().filter(|&due| wakes_at.is_none_or(|booked| due < booked)) {
            *wakes_at = Some(due);
            self.wake_ups.book(due, index);
        }
    }
}
