//! A serving sender and the viewers that call it, each over links of its own.

use std::net::SocketAddr;

use airmend_core::flows::{Audience, Caller};
use airmend_core::{PathRole, SharedMedia};

use crate::harness::*;

pub const KEY: [u8; 32] = [7; 32];
const STEP: Duration = Duration::from_micros(500);

/// A datagram that has come out at one end: when, on which channel, and what.
pub type Delivered = (Time, usize, Vec<u8>);

pub struct Remote {
    pub caller: Caller,
    pub receiver: Receiver,
    /// By path.
    pub links: Vec<Link>,
    /// The port of its first path, as its NAT shows it. Those of further paths follow.
    pub port: u16,
    pub played: Vec<Delivered>,
    pub calls: Vec<Vec<u8>>,
    pub received_bytes: usize,
}

impl Remote {
    fn address(&self, path: usize) -> SocketAddr {
        SocketAddr::from(([198, 51, 100, 1], self.port + path as u16))
    }

    pub fn played_on(&self, channel: usize) -> Vec<Vec<u8>> {
        self.played.iter().filter(|played| played.1 == channel).map(|played| played.2.clone()).collect()
    }
}

pub struct Room {
    pub now: Time,
    config: SenderConfig,
    /// Nothing while the camera's end is away.
    pub audience: Option<Audience<()>>,
    pub remotes: Vec<Remote>,
    /// What the camera has got back.
    pub replies: Vec<Delivered>,
    /// What was sent to addresses that no viewer has.
    pub astray: Vec<(SocketAddr, usize)>,
}

impl Room {
    pub fn new(change: impl FnOnce(&mut SenderConfig)) -> Self {
        let config = config(|config| {
            (config.key, config.encrypt, config.mends_replies) = (Some(KEY.into()), true, true);
            change(config);
        });
        let mut room = Self {
            now: Time::ZERO,
            config,
            audience: None,
            remotes: Vec::new(),
            replies: Vec::new(),
            astray: Vec::new(),
        };
        room.restart();
        room
    }

    pub fn restart(&mut self) {
        self.audience = Some(Audience::new(&self.config, 1).unwrap());
    }

    /// Adds a viewer, whose further links are backups.
    pub fn join(&mut self, key: [u8; 32], links: Vec<Link>) {
        let mut receiver = ReceiverConfig::from(&self.config);
        (receiver.key, receiver.waits_for_start) = (Some(key.into()), true);
        self.remotes.push(Remote {
            caller: Caller::new(key.into(), &vec![PathRole::Backup; links.len() - 1]).unwrap(),
            receiver: receiver.build(self.remotes.len() as u64).unwrap(),
            links,
            port: 1000 + 10 * self.remotes.len() as u16,
            played: Vec::new(),
            calls: Vec::new(),
            received_bytes: 0,
        });
    }

    pub fn viewers(&self) -> usize {
        self.audience.as_ref().map_or(0, |audience| audience.viewers.len())
    }

    pub fn send(&mut self, channel: usize, datagram: &[u8]) {
        let shared = SharedMedia::new(channel, datagram.into());
        for viewer in self.audience.iter_mut().flat_map(|audience| &mut audience.viewers) {
            assert_eq!(viewer.flow.handle(self.now, SenderInput::SharedMedia(&shared)), Verdict::Consumed);
        }
    }

    pub fn play(&mut self, datagrams: &[Vec<u8>], gap: Duration) {
        for datagram in datagrams {
            self.send(0, datagram);
            self.run_for(gap);
        }
    }

    pub fn reply(&mut self, remote: usize, channel: usize, datagram: &[u8]) {
        self.remotes[remote]
            .receiver
            .handle(self.now, ReceiverInput::ReplyOn { channel, datagram: datagram.into() });
    }

    /// A datagram comes to the serving port.
    pub fn arrive(&mut self, from: SocketAddr, datagram: &[u8]) {
        if let Some(audience) = &mut self.audience {
            audience.handle(self.now, Received::new(Port::Media, from, datagram), |_, _, _| ());
        }
    }

    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            self.step_sender();
            (0..self.remotes.len()).for_each(|index| self.step_remote(index));
            self.now = end.min(self.now + STEP);
        }
    }

    fn step_sender(&mut self) {
        let Some(audience) = &mut self.audience else { return };
        let mut sent: Vec<(SocketAddr, Packet)> = Vec::new();
        while let Some(answer) = audience.poll_transmit() {
            sent.push((answer.destination.unwrap().remote, answer.datagram.into()));
        }
        for viewer in &mut audience.viewers {
            let addresses = viewer.addresses();
            while let Some(transmit) = viewer.flow.sender.poll_transmit(self.now) {
                if transmit.kind == TransmitKind::Reply {
                    self.replies.push((self.now, transmit.channel, transmit.datagram.bytes.into()));
                } else {
                    sent.extend(
                        addresses[transmit.path.index()].map(|to| (to.remote, transmit.datagram.into())),
                    );
                }
            }
        }
        while audience.poll_gone(self.now).is_some() {}
        for (to, packet) in sent {
            let link = self
                .remotes
                .iter_mut()
                .find_map(|remote| remote.links.get_mut(usize::from(to.port().checked_sub(remote.port)?)));
            match link {
                Some(link) => link.send(self.now, End::Sender, packet),
                None => self.astray.push((to, packet.bytes.len())),
            }
        }
    }

    fn step_remote(&mut self, index: usize) {
        let now = self.now;
        for path in 0..self.remotes[index].links.len() {
            while let Some((end, packet)) = self.remotes[index].links[path].poll(now) {
                let remote = &mut self.remotes[index];
                if end == End::Sender {
                    let from = remote.address(path);
                    self.arrive(from, &packet.bytes);
                    continue;
                }
                remote.received_bytes += packet.bytes.len();
                if remote.caller.handle(now, &packet.bytes) {
                    let from = SocketAddr::from(([192, 0, 2, path as u8], 7000));
                    remote.receiver.handle(
                        now,
                        ReceiverInput::Packet(Received::new(Port::Media, from, packet.datagram())),
                    );
                }
            }
        }
        let Remote { caller, receiver, links, played, calls, .. } = &mut self.remotes[index];
        while let Some((path, call)) = caller.poll_transmit(now) {
            calls.push(call.into());
            links[path.index()].send(now, End::Receiver(0), Datagram::from(call).into());
        }
        while let Some(transmit) = receiver.poll_transmit(now) {
            match transmit.destination {
                Some(_) => links[transmit.path.index()].send(now, End::Receiver(0), transmit.datagram.into()),
                None => played.push((now, transmit.channel, transmit.datagram.bytes.into())),
            }
        }
    }
}

/// Seconds of a camera's RTP, each packet with when it is due.
pub fn camera(seconds: usize, bits_per_second: f64, seed: u64) -> Vec<(Time, Vec<u8>)> {
    let trace = FrameTrace::camera(bits_per_second, seconds, seed);
    trace
        .packetize(Packaging::Rtp, 1200, seed)
        .map(|packet| (Time::ZERO + packet.due, packet.bytes.to_vec()))
        .collect()
}

pub fn bytes_of(packets: &[(Time, Vec<u8>)]) -> Vec<Vec<u8>> {
    packets.iter().map(|(_, bytes)| bytes.clone()).collect()
}
