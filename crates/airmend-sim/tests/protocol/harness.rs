//! One fixture for all protocol tests.

use std::collections::BTreeMap;
pub use std::time::Duration;

pub use airmend_core::{
    Datagram, PathId, Port, RadioSample, Received, Receiver, ReceiverConfig, ReceiverInput, ReceiverStats,
    Scheme, Sender, SenderConfig, SenderInput, SenderStats, Time, TransmitKind, Verdict, is_own_packet,
};
pub use airmend_sim::{End, FrameTrace, Link, LinkSettings, Loss, Medium, Packaging, Packet, Rig, Score};
use rand::{RngCore, SeedableRng};
use rand_pcg::Pcg64Mcg;

pub const DELAY: Duration = ms(2);
pub const LATENCY: Duration = ms(100);
pub const PACKAGINGS: [Packaging; 3] = [Packaging::Rtp, Packaging::Ts, Packaging::Opaque];

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub fn config(change: impl FnOnce(&mut SenderConfig)) -> SenderConfig {
    let mut config = SenderConfig::default();
    change(&mut config);
    config
}

/// The policies that leave the media alone.
pub fn plain_policies() -> Vec<Scheme> {
    Scheme::ALL
        .iter()
        .copied()
        .filter(|&policy| !config(|config| config.policy = policy).holds_media())
        .collect()
}

/// Blocks of 8 with 3 repair packets, so that a test knows exactly what can be rebuilt.
pub fn fixed() -> SenderConfig {
    config(|config| config.policy = Scheme::Sfec)
}

/// The default policy recovers by retransmission, which shares little code with blocks.
pub fn fixed_and_default() -> [SenderConfig; 2] {
    [fixed(), SenderConfig::default()]
}

/// Each run under each of those two.
pub fn with_each_policy(runs: [Vec<Vec<u8>>; 2]) -> impl Iterator<Item = (SenderConfig, Vec<Vec<u8>>)> {
    runs.into_iter().flat_map(|run| fixed_and_default().map(|config| (config, run.clone())))
}

/// The receiver that goes with a sender's settings.
pub fn receiver(config: &SenderConfig, seed: u64) -> Receiver {
    ReceiverConfig::from(config).build(seed).unwrap()
}

/// A datagram from the other agent's address.
pub fn received(port: Port, bytes: &[u8]) -> Received<'_> {
    Received::new(port, std::net::SocketAddr::from(([192, 0, 2, 1], 5000)), bytes)
}

pub fn radio(sample: RadioSample) -> SenderInput<'static> {
    SenderInput::Radio { path: PathId::PRIMARY, sample }
}

/// What an agent has sent, in order.
pub type Sent = Vec<(TransmitKind, Vec<u8>)>;

pub fn poll_sender(sender: &mut Sender, now: Time) -> Sent {
    std::iter::from_fn(|| sender.poll_transmit(now).map(|out| (out.kind, out.datagram.bytes.to_vec())))
        .collect()
}

pub fn poll_receiver(receiver: &mut Receiver, now: Time) -> Sent {
    std::iter::from_fn(|| receiver.poll_transmit(now).map(|out| (out.kind, out.datagram.bytes.to_vec())))
        .collect()
}

/// Hands a receiver one datagram, and returns all that follows. If it is forwarded, that comes first.
pub fn receive(receiver: &mut Receiver, now: Time, port: Port, bytes: &[u8]) -> Sent {
    let mut sent = Vec::new();
    if receiver.handle(now, ReceiverInput::Packet(received(port, bytes))) == Verdict::Forward {
        sent.push((TransmitKind::Media, bytes.to_vec()));
    }
    sent.extend(poll_receiver(receiver, now));
    sent
}

pub fn link(change: impl FnOnce(&mut LinkSettings)) -> Link {
    let mut settings = LinkSettings::default();
    settings.delay = DELAY;
    change(&mut settings);
    Link::new(settings).unwrap()
}

pub fn lossy(loss: f64, seed: u64) -> Link {
    link(|link| {
        link.loss = Loss::Independent(loss);
        link.seed = seed;
    })
}

pub fn rig<M: Medium>(medium: M, config: &SenderConfig) -> Rig<M> {
    let mut rig = Rig::new(medium, 1, 1);
    rig.start(config).unwrap();
    rig
}

/// Plays a trace and scores all but its first two seconds, with no grace.
pub fn screen<M: Medium>(
    rig: &mut Rig<M>,
    trace: &FrameTrace,
    packaging: Packaging,
    size: usize,
    budget: Duration,
) -> Score {
    let mut packets = trace.packetize(packaging, size, 1).peekable();
    rig.play(std::iter::from_fn(|| packets.next_if(|packet| packet.frame < 60)));
    rig.traffic = Default::default();
    rig.play(packets);
    rig.run_for(budget + ms(300));
    let score = rig.score(0, &trace.frames, 60, budget);
    assert_eq!((score.corrupt, score.duplicates, score.reordered), (0, 0, 0), "{packaging:?}");
    score
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Pcg64Mcg::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub fn rtp(ssrc: u32, sequence: u16, payload: &[u8]) -> Vec<u8> {
    [&[0x80, 96], &sequence.to_be_bytes()[..], &[0; 4], &ssrc.to_be_bytes(), payload].concat()
}

/// RTP packets of one stream, with sequence numbers that wrap.
pub fn rtp_run(ssrc: u32, numbers: std::ops::Range<u32>) -> Vec<Vec<u8>> {
    numbers.map(|number| rtp(ssrc, number as u16, &noise(number.into(), 300))).collect()
}

pub fn opaque_run(numbers: std::ops::Range<u32>) -> Vec<Vec<u8>> {
    numbers.map(|number| noise(number.into(), 300)).collect()
}

/// The same run of numbers, as RTP and as opaque datagrams.
pub fn both_runs(numbers: std::ops::Range<u32>) -> [Vec<Vec<u8>>; 2] {
    [rtp_run(7, numbers.clone()), opaque_run(numbers)]
}

/// The extra delay of each copy of a packet that arrives.
type Rule = Box<dyn FnMut(Time, End, &mut Packet) -> Vec<Duration>>;

/// A medium that does to each packet what a test tells it to.
pub struct Scripted {
    pub rule: Rule,
    /// All that was sent.
    pub log: Vec<(Time, End, Packet)>,
    arrivals: BTreeMap<(Time, usize, usize), (End, Packet)>,
}

impl Medium for Scripted {
    fn send(&mut self, now: Time, from: End, mut packet: Packet) {
        self.log.push((now, from, packet.clone()));
        let to = if from == End::Sender { End::Receiver(0) } else { End::Sender };
        for (copy, extra) in (self.rule)(now, from, &mut packet).into_iter().enumerate() {
            self.arrivals.insert((now + DELAY + extra, self.log.len(), copy), (to, packet.clone()));
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.arrivals.keys().next().map(|key| key.0)
    }

    fn poll(&mut self, now: Time) -> Option<(End, Packet)> {
        self.arrivals.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }

    fn delay(&self) -> Duration {
        DELAY
    }
}

pub fn once() -> Vec<Duration> {
    vec![Duration::ZERO]
}

/// A pair of agents on a scripted link that starts out perfect.
pub struct Pair {
    pub rig: Rig<Scripted>,
}

impl Pair {
    pub fn strangers(config: &SenderConfig) -> Self {
        let mut rig = rig(
            Scripted { rule: Box::new(|_, _, _| once()), log: Vec::new(), arrivals: BTreeMap::new() },
            config,
        );
        rig.recording = Some(Vec::new());
        Self { rig }
    }

    /// A pair that has met over an earlier datagram.
    pub fn new(config: &SenderConfig) -> Self {
        let mut pair = Self::strangers(config);
        pair.play(&[vec![0; 1200]], ms(1));
        assert_eq!(pair.played().len(), 1);
        pair.rig.medium.log.clear();
        pair
    }

    pub fn rule(&mut self, rule: impl FnMut(Time, End, &mut Packet) -> Vec<Duration> + 'static) {
        self.rig.medium.rule = Box::new(rule);
    }

    /// Loses the first transmission of each of these.
    pub fn lose<'a>(&mut self, victims: impl IntoIterator<Item = &'a Vec<u8>>) {
        let mut victims: Vec<_> = victims.into_iter().cloned().collect();
        self.rule(move |_, _, packet| {
            match victims.iter().position(|victim| victim[..] == packet.bytes[..]) {
                Some(index) => {
                    victims.remove(index);
                    vec![]
                }
                None => once(),
            }
        });
    }

    pub fn send(&mut self, datagrams: &[Vec<u8>], gap: Duration) {
        for datagram in datagrams {
            self.rig.send(0, datagram[..].into());
            self.rig.run_for(gap);
        }
    }

    /// Sends, and waits until all has settled.
    pub fn play(&mut self, datagrams: &[Vec<u8>], gap: Duration) {
        self.send(datagrams, gap);
        self.rig.run_for(ms(400));
    }

    /// What the player got since the last call, and when.
    pub fn timeline(&mut self) -> Vec<(Time, Packet)> {
        self.rig.recording.replace(Vec::new()).unwrap()
    }

    pub fn played(&mut self) -> Vec<Vec<u8>> {
        self.timeline().iter().map(|(_, packet)| packet.bytes.to_vec()).collect()
    }

    /// Asserts that the player got just these since the last call, and names the first difference.
    #[track_caller]
    pub fn expect(&mut self, expected: &[Vec<u8>]) {
        let played = self.played();
        let difference = played.iter().zip(expected).position(|(got, sent)| got != sent);
        assert_eq!(
            (difference, played.len()),
            (None, expected.len()),
            "{:?}",
            self.rig.receiver(0).map(|agent| agent.stats())
        );
    }

    pub fn longest_delay(&self) -> Duration {
        self.rig.score(0, &[], 0, LATENCY).longest_delay
    }

    /// The agent packets that the sender has sent.
    pub fn added(&self) -> impl Iterator<Item = &(Time, End, Packet)> {
        self.rig
            .medium
            .log
            .iter()
            .filter(|(_, from, packet)| *from == End::Sender && is_own_packet(&packet.bytes))
    }

    pub fn sender(&self) -> SenderStats {
        *self.rig.sender.as_ref().unwrap().stats()
    }

    pub fn receiver(&self) -> ReceiverStats {
        *self.rig.receiver(0).unwrap().stats()
    }
}

pub fn without(datagrams: &[Vec<u8>], lost: impl IntoIterator<Item = usize>) -> Vec<Vec<u8>> {
    let lost: Vec<_> = lost.into_iter().collect();
    datagrams
        .iter()
        .enumerate()
        .filter(|(index, _)| !lost.contains(index))
        .map(|(_, bytes)| bytes.clone())
        .collect()
}
