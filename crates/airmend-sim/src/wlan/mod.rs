//! One 802.11 cell in which all hear each other. The sender is at its access point.

mod access;
mod background;
mod capacity;
mod phy;
mod settings;

use std::collections::VecDeque;
use std::time::Duration;

use airmend_core::{RadioSample, Time, is_own_packet};

use self::access::{Access, BEST_EFFORT, CATEGORIES, category};
pub use self::background::Background;
use self::background::{BACKGROUND_BYTES, Cargo, Generator};
pub use self::capacity::Capacity;
pub use self::phy::Phy;
pub use self::settings::WlanSettings;
use crate::agenda::Agenda;
use crate::link::LinkError;
use crate::loss::LossProcess;
use crate::medium::{End, Medium, Packet};

/// The access point is node 0, and the receivers follow it.
const ACCESS_POINT: usize = 0;
const GROUP: usize = usize::MAX;
const TCP_ACK_BYTES: usize = 52;

/// The limits of an aggregate: the block acknowledgement's window, its length field, and its time on the air.
const AGGREGATE_FRAMES: usize = 64;
const AGGREGATE_BYTES: f64 = 65535.0;
const AGGREGATE_SECONDS: f64 = 0.004;

#[derive(Debug)]
enum Load {
    Flow(Packet),
    Other(Cargo),
}

/// A packet in a radio's queue.
#[derive(Debug)]
struct Entry {
    load: Load,
    ip_bytes: usize,
    to: usize,
    attempts: u32,
    /// Whether it got through, once that is settled.
    fate: Option<bool>,
}

/// What a cell has done.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct WlanStats {
    /// The airtime of the camera's datagrams, with their retries and acknowledgements.
    pub source_airtime: Duration,
    /// The same for the agents' packets.
    pub added_airtime: Duration,
    /// The background packets that got through.
    pub background_packets: u64,
    /// The times that several nodes sent at once.
    pub collisions: u64,
    offered: u64,
    queue_sum: u64,
}

impl WlanStats {
    /// The mean length of the access point's queue, as the flow's packets found it.
    pub fn mean_queue(&self) -> f64 {
        self.queue_sum as f64 / self.offered.max(1) as f64
    }
}

/// A medium with 802.11's contention, airtime and retries.
#[derive(Debug)]
pub struct Wlan {
    settings: WlanSettings,
    access: Access,
    queues: Vec<VecDeque<Entry>>,
    /// When the transmission on the air ends, and the queues that make it.
    on_air: Option<(Time, Vec<usize>)>,
    /// For each receiver: towards it, and from it.
    losses: Vec<[LossProcess; 2]>,
    wired_loss: LossProcess,
    background: Generator,
    arrivals: Agenda<(End, Packet)>,
    counted: RadioSample,
    stats: WlanStats,
}

impl Wlan {
    /// A cell whose background traffic starts at the clock's origin.
    pub fn new(settings: WlanSettings) -> Result<Self, LinkError> {
        settings.check()?;
        let WlanSettings { link, background, .. } = &settings;
        let nodes = 1 + link.receivers + background.downloads + background.stations;
        let loss = |receiver| {
            LossProcess::both_ways(
                settings.own_losses.get(receiver).unwrap_or(&link.loss),
                link.seed,
                receiver,
            )
        };
        Ok(Self {
            access: Access::new(settings.phy, settings.edca, nodes, link.seed ^ 0xacce55 << 32),
            queues: (0..nodes * CATEGORIES).map(|_| VecDeque::new()).collect(),
            on_air: None,
            losses: (0..link.receivers).map(loss).collect(),
            wired_loss: LossProcess::new(settings.wired_loss.clone(), link.seed, u64::MAX),
            background: Generator::new(*background, link.seed ^ 0xbac4 << 32),
            arrivals: Agenda::default(),
            counted: RadioSample::default(),
            stats: WlanStats::default(),
            settings,
        })
    }

    /// What has happened so far.
    pub fn stats(&self) -> WlanStats {
        self.stats
    }

    fn backlog(&self) -> usize {
        self.queues[..CATEGORIES].iter().map(VecDeque::len).sum()
    }

    fn enqueue(&mut self, now: Time, from: usize, to: usize, load: Load) {
        let (ip_bytes, category) = match &load {
            Load::Flow(packet) => {
                (packet.ip_bytes(), if self.settings.edca { category(packet.class) } else { BEST_EFFORT })
            }
            Load::Other(Cargo::Ack(_)) => (TCP_ACK_BYTES, BEST_EFFORT),
            Load::Other(_) => (BACKGROUND_BYTES, BEST_EFFORT),
        };
        let queue = from * CATEGORIES + category;
        if self.queues[queue].len() >= self.settings.link.queue {
            if let Load::Other(cargo) = load {
                self.background.settle(now, cargo, false);
            }
            return;
        }
        if self.queues[queue].is_empty() {
            self.access.join(now, queue);
        }
        self.queues[queue].push_back(Entry { load, ip_bytes, to, attempts: 0, fate: None });
    }

    fn enqueue_background(&mut self, now: Time, cargo: Cargo) {
        let Background { stations, downloads, .. } = self.settings.background;
        let first = 1 + self.settings.link.receivers;
        let (from, to) = match cargo {
            Cargo::Segment(download) => (ACCESS_POINT, first + download),
            Cargo::Ack(download) => (first + download, ACCESS_POINT),
            // To a station that never sends, and so needs no queues.
            Cargo::Datagram(_) if stations == 0 => (ACCESS_POINT, first + downloads),
            Cargo::Datagram(source) => (first + downloads + source, ACCESS_POINT),
        };
        self.enqueue(now, from, to, Load::Other(cargo));
    }

    /// The places in a queue of the packets that go in its next transmission.
    fn batch(&self, queue: usize) -> Vec<usize> {
        let (entries, phy) = (&self.queues[queue], self.settings.phy);
        if phy != Phy::N || entries[0].to == GROUP {
            return vec![0];
        }
        let mut room = AGGREGATE_BYTES.min(AGGREGATE_SECONDS * self.settings.rate() / 8.0);
        let fits = |&place: &usize| {
            room -= phy.framed(entries[place].ip_bytes) as f64;
            place == 0 || room >= 0.0
        };
        (0..entries.len().min(AGGREGATE_FRAMES))
            .filter(|&place| entries[place].to == entries[0].to && entries[place].fate.is_none())
            .take_while(fits)
            .collect()
    }

    /// Makes one attempt at the head of a queue, settles what it can, and returns how long that takes.
    fn transmit(&mut self, now: Time, queue: usize, collides: bool) -> Duration {
        let (batch, to, phy) = (self.batch(queue), self.queues[queue][0].to, self.settings.phy);
        let ip_bytes: usize = batch.iter().map(|&place| self.queues[queue][place].ip_bytes).sum();
        let framed = batch.iter().map(|&place| phy.framed(self.queues[queue][place].ip_bytes)).sum();
        let airtime = if to == GROUP {
            phy.airtime(framed, self.settings.group_rate())
        } else {
            phy.airtime(framed, self.settings.rate()) + phy.acknowledgement(self.settings.rate())
        };
        let capped =
            self.settings.capacity.as_ref().map(|capacity| capacity.time_for(now - Time::ZERO, ip_bytes));
        let busy = airtime.max(capped.unwrap_or_default());

        let (from, mut is_answered) = (queue / CATEGORIES, false);
        for place in batch {
            let entry = &mut self.queues[queue][place];
            let mut arrives = !collides;
            if let Load::Flow(packet) = &entry.load {
                let account = if packet.is_parity || is_own_packet(&packet.bytes) {
                    &mut self.stats.added_airtime
                } else {
                    &mut self.stats.source_airtime
                };
                *account += airtime.mul_f64(entry.ip_bytes as f64 / ip_bytes as f64);
                if to == GROUP {
                    for (receiver, [loss, _]) in self.losses.iter_mut().enumerate() {
                        if !loss.fails(now, entry.ip_bytes) && !collides {
                            self.arrivals.book(
                                now + busy + self.settings.link.delay,
                                (End::Receiver(receiver), packet.clone()),
                            );
                        }
                    }
                } else {
                    arrives &= !self.losses[from.max(to) - 1][usize::from(to == ACCESS_POINT)]
                        .fails(now, entry.ip_bytes);
                }
            }
            entry.attempts += 1;
            entry.fate =
                (arrives || to == GROUP || entry.attempts >= self.settings.link.attempts).then_some(arrives);
            is_answered |= arrives;
        }
        self.access.back_off(queue, !is_answered && self.queues[queue][0].fate.is_none());
        busy
    }

    /// Hands on what is settled. As with block acknowledgements, a packet waits for those before it.
    fn clear(&mut self, now: Time, queue: usize) {
        let (from, to, mut place) = (queue / CATEGORIES, self.queues[queue][0].to, 0);
        while let Some(entry) = self.queues[queue].get(place).filter(|_| place < AGGREGATE_FRAMES) {
            if entry.to != to {
                place += 1;
                continue;
            }
            let Some(arrived) = entry.fate else { break };
            let Some(Entry { load, attempts, .. }) = self.queues[queue].remove(place) else { break };
            match load {
                Load::Flow(_) if to == GROUP => {}
                Load::Flow(packet) => {
                    if from == ACCESS_POINT && self.settings.link.receivers == 1 {
                        self.counted.packets += 1;
                        self.counted.retries += attempts - 1;
                        self.counted.failed += u32::from(!arrived);
                    }
                    if arrived {
                        let end = to.checked_sub(1).map_or(End::Sender, End::Receiver);
                        self.arrivals.book(now + self.settings.link.delay, (end, packet));
                    }
                }
                Load::Other(cargo) => {
                    self.stats.background_packets += u64::from(arrived);
                    if let Some(answer) = self.background.settle(now, cargo, arrived) {
                        self.enqueue_background(now, answer);
                    }
                }
            }
        }
        if self.queues[queue].is_empty() {
            self.access.leave(queue);
        }
    }

    fn next_step(&self) -> Option<Time> {
        let air = self.on_air.as_ref().map(|(end, _)| *end).or_else(|| self.access.next_start());
        air.into_iter().chain(self.background.deadline()).min()
    }

    fn advance(&mut self, until: Time) {
        while let Some(now) = self.next_step().filter(|&next| next <= until) {
            if let Some((cargo, count)) = self.background.step(now) {
                (0..count).for_each(|_| self.enqueue_background(now, cargo));
            } else if let Some((_, queues)) = self.on_air.take() {
                queues.into_iter().for_each(|queue| self.clear(now, queue));
                self.access.release(now);
            } else {
                let queues = self.access.seize();
                let collides = queues.len() > 1;
                let busy = queues.iter().map(|&queue| self.transmit(now, queue, collides)).max();
                self.stats.collisions += u64::from(collides);
                self.on_air = Some((now + busy.unwrap_or_default(), queues));
            }
        }
    }
}

impl Medium for Wlan {
    fn send(&mut self, now: Time, from: End, packet: Packet) {
        self.advance(now);
        let receivers = self.settings.link.receivers;
        match from {
            End::Receiver(_) if self.settings.link.one_way => {}
            End::Receiver(index) => self.enqueue(now, 1 + index, ACCESS_POINT, Load::Flow(packet)),
            End::Sender if self.wired_loss.fails(now, packet.ip_bytes()) => {}
            End::Sender => {
                self.stats.offered += 1;
                self.stats.queue_sum += self.backlog() as u64;
                if receivers > 1 && !self.settings.unicast_copies {
                    return self.enqueue(now, ACCESS_POINT, GROUP, Load::Flow(packet));
                }
                // The copies take turns to be first, so that a full queue does not always cut the same ones.
                for turn in 0..receivers {
                    let to = 1 + (self.stats.offered as usize + turn) % receivers;
                    self.enqueue(now, ACCESS_POINT, to, Load::Flow(packet.clone()));
                }
            }
        }
    }

    fn deadline(&self) -> Option<Time> {
        self.next_step().into_iter().chain(self.arrivals.next_time()).min()
    }

    fn poll(&mut self, now: Time) -> Option<(End, Packet)> {
        self.advance(now);
        self.arrivals.pop_due(now)
    }

    fn delay(&self) -> Duration {
        self.settings.link.delay
    }

    fn radio(&mut self, _: Time) -> Option<RadioSample> {
        self.counted.queue = Some(self.backlog() as f64);
        Some(std::mem::take(&mut self.counted)).filter(|_| self.settings.counters)
    }
}
