//! Many senders and one `repair` relay, on the virtual clock.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;

use airmend_core::flows::{Delivery, Listener};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::harness::*;

/// All senders are on one host, so that only their ports tell them apart.
const HOST: [u8; 4] = [192, 0, 2, 1];
const RELAY: ([u8; 4], u16) = ([192, 0, 2, 2], 5002);

/// Each camera sends a frame of three packets this often.
const FRAME_TIME: Duration = ms(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Every such camera has the same SSRC, and starts from the same number.
    Rtp,
    Ts,
    Opaque,
}

pub struct Camera {
    kind: Kind,
    config: SenderConfig,
    /// Nothing while the camera is stopped.
    agent: Option<Sender>,
    address: SocketAddr,
    next_frame: Time,
    pub sent: u32,
    /// The numbers that the player got, each with its lane.
    pub played: Vec<(u32, usize)>,
}

impl Camera {
    /// Whether the player got each packet from this one on, once and in order.
    pub fn is_whole_from(&self, first: u32) -> bool {
        self.played.iter().map(|&(number, _)| number).filter(|&number| number >= first).eq(first..self.sent)
    }

    /// What the player got, as runs of consecutive numbers in one lane.
    pub fn runs(&self) -> Vec<(std::ops::RangeInclusive<u32>, usize)> {
        let runs = self.played.chunk_by(|a, b| (a.0 + 1, a.1) == *b);
        runs.map(|run| (run[0].0..=run[run.len() - 1].0, run[0].1)).collect()
    }

    pub fn lanes(&self) -> Vec<usize> {
        let mut lanes: Vec<_> = self.played.iter().map(|&(_, lane)| lane).collect();
        lanes.dedup();
        lanes
    }

    fn shoot(&mut self, index: usize) -> Vec<u8> {
        let body = noise((index as u64) << 32 | u64::from(self.sent), 184);
        self.sent += 1;
        match self.kind {
            Kind::Rtp => rtp(7, self.sent as u16, &body),
            Kind::Ts => [&[0x47, 0x01, 0x00, 0x10][..], &body].concat(),
            Kind::Opaque => [&[0x04][..], &body].concat(),
        }
    }
}

enum Flight {
    From(SocketAddr, Vec<u8>),
    To(SocketAddr, Vec<u8>),
}

pub struct Site {
    pub listener: Listener,
    pub cameras: Vec<Camera>,
    pub loss: f64,
    pub delay: Duration,
    /// The datagrams that the player got, and that no camera here has sent.
    pub strangers_played: usize,
    pub now: Time,
    config: SenderConfig,
    flights: BTreeMap<(Time, u64), Flight>,
    departures: u64,
    /// Each datagram's camera and number.
    origins: HashMap<Vec<u8>, (usize, u32)>,
    next_port: u16,
    rng: Pcg64Mcg,
}

fn listener(config: &SenderConfig, seed: u64) -> Listener {
    let mut config = ReceiverConfig::from(config);
    config.waits_for_start = true;
    Listener::new(config, RELAY.into(), seed).unwrap()
}

impl Site {
    pub fn new(config: &SenderConfig, loss: f64, seed: u64) -> Self {
        Self {
            listener: listener(config, seed),
            cameras: Vec::new(),
            loss,
            delay: DELAY,
            strangers_played: 0,
            now: Time::ZERO,
            config: config.clone(),
            flights: BTreeMap::new(),
            departures: 0,
            origins: HashMap::new(),
            next_port: 1024,
            rng: Pcg64Mcg::seed_from_u64(seed),
        }
    }

    /// Starts a camera with its agent, and returns its index.
    pub fn start(&mut self, kind: Kind, config: &SenderConfig) -> usize {
        let (index, address) = (self.cameras.len(), self.new_address());
        let (config, next_frame) = (config.clone(), self.now);
        self.cameras.push(Camera {
            kind,
            config,
            agent: None,
            address,
            next_frame,
            sent: 0,
            played: Vec::new(),
        });
        self.restart(index);
        index
    }

    /// Gives a camera a new agent at the same address.
    pub fn restart(&mut self, index: usize) {
        let camera = &mut self.cameras[index];
        camera.agent = Some(camera.config.clone().build(self.rng.random()).unwrap());
        camera.next_frame = camera.next_frame.max(self.now);
    }

    pub fn stop(&mut self, index: usize) {
        self.cameras[index].agent = None;
    }

    /// Has a NAT give a sender another port.
    pub fn rebind(&mut self, index: usize) {
        self.cameras[index].address = self.new_address();
    }

    pub fn restart_relay(&mut self) {
        self.listener = listener(&self.config, self.rng.random());
    }

    pub fn inject(&mut self, from: SocketAddr, bytes: &[u8]) {
        self.carry(Flight::From(from, bytes.into()));
    }

    /// Stops the cameras, and lets their agents repair what is left.
    pub fn settle(&mut self) {
        for camera in &mut self.cameras {
            camera.next_frame = self.now + Duration::from_secs(3600);
        }
        self.run_for(ms(500));
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.now += ms(1);
            while let Some(first) = self.flights.first_entry().filter(|first| first.key().0 <= self.now) {
                let flight = first.remove();
                self.arrive(flight);
            }
            (0..self.cameras.len()).for_each(|index| self.run_camera(index));
            self.run_relay();
        }
    }

    fn new_address(&mut self) -> SocketAddr {
        self.next_port += 1;
        (HOST, self.next_port).into()
    }

    fn carry(&mut self, flight: Flight) {
        self.departures += 1;
        if !self.rng.random_bool(self.loss) {
            self.flights.insert((self.now + self.delay, self.departures), flight);
        }
    }

    fn arrive(&mut self, flight: Flight) {
        match flight {
            Flight::From(from, bytes) => {
                let received = Received::new(Port::Media, from, &bytes[..]);
                if let Delivery::Forward(lane) = self.listener.handle(self.now, received) {
                    self.play(lane, &bytes);
                }
            }
            Flight::To(to, bytes) => {
                let camera = self.cameras.iter_mut().find(|camera| camera.address == to);
                if let Some(agent) = camera.and_then(|camera| camera.agent.as_mut()) {
                    let received = Received::new(Port::Media, SocketAddr::from(RELAY), &bytes[..]);
                    agent.handle(self.now, SenderInput::Packet(received));
                }
            }
        }
    }

    fn run_camera(&mut self, index: usize) {
        let camera = &mut self.cameras[index];
        let Some(mut agent) = camera.agent.take() else { return };
        let mut sent = Vec::new();
        if camera.next_frame <= self.now {
            camera.next_frame += FRAME_TIME;
            for _ in 0..3 {
                let number = camera.sent;
                let media = camera.shoot(index);
                self.origins.insert(media.clone(), (index, number));
                if agent.handle(self.now, SenderInput::Media(media[..].into())) == Verdict::Forward {
                    sent.push(media);
                }
            }
        }
        sent.extend(poll_sender(&mut agent, self.now).into_iter().map(|(_, bytes)| bytes));
        camera.agent = Some(agent);
        let address = camera.address;
        sent.into_iter().for_each(|bytes| self.carry(Flight::From(address, bytes)));
    }

    fn run_relay(&mut self) {
        let mut sent = Vec::new();
        self.listener.poll(self.now, |lane, receiver| {
            while let Some(transmit) = receiver.poll_transmit(self.now) {
                sent.push((lane, transmit.destination, transmit.datagram.bytes.to_vec()));
            }
        });
        for (lane, destination, bytes) in sent {
            match destination {
                Some(to) => self.carry(Flight::To(to.remote, bytes)),
                None => self.play(lane.expect("only a lane has media"), &bytes),
            }
        }
    }

    fn play(&mut self, lane: usize, bytes: &[u8]) {
        match self.origins.get(bytes) {
            Some(&(camera, number)) => self.cameras[camera].played.push((number, lane)),
            None => self.strangers_played += 1,
        }
    }
}
