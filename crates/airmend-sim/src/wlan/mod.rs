//! One 802.11 cell in which all hear each other. The sender is at its access point.

mod access;
mod background;
mod phy;
mod settings;

use std::collections::VecDeque;
use std::time::Duration;

use airmend_core::{RadioSample, Time, is_own_packet};

use self::access::{Access, BEST_EFFORT, CATEGORIES, category};
pub use self::background::Background;
use self::background::{BACKGROUND_BYTES, BackgroundPacket, Generator};
pub use self::phy::Phy;
pub use self::settings::WlanSettings;
use crate::episodes::Timetable;
use crate::event_queue::EventQueue;
use crate::link_error::LinkError;
use crate::loss::{DuplexLoss, LossProcess};
use crate::medium::{End, Medium, Packet};

/// The access point is node 0, and the receivers follow it.
const ACCESS_POINT: usize = 0;

/// The destination of a multicast packet, in place of a node.
const GROUP: usize = usize::MAX;

/// IPv4 and TCP headers, with the timestamp option.
const TCP_ACK_BYTES: usize = 52;

/// These make the back-off and the background draw other numbers than the loss does from the same seed.
const ACCESS_SALT: u64 = 0xacce55 << 32;
const BACKGROUND_SALT: u64 = 0xbac4 << 32;

/// The limits of an aggregate: the block acknowledgement's window, its length field, and its time on the air.
const AGGREGATE_FRAMES: usize = 64;
const AGGREGATE_BYTES: f64 = 65535.0;
const AGGREGATE_SECONDS: f64 = 0.004;

#[derive(Debug)]
enum Payload {
    Flow(Packet),
    Background(BackgroundPacket),
}

/// A packet in a radio's queue.
#[derive(Debug)]
struct Entry {
    payload: Payload,
    ip_bytes: usize,
    to: usize,
    attempts: u32,
    state: State,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// It has yet to be sent, or to be retried.
    Pending,
    Delivered,
    /// It has used up its attempts.
    Failed,
}

/// What occupies the channel.
#[derive(Debug)]
struct Transmission {
    ends_at: Time,
    /// The queues that are sending. More than one is a collision.
    queues: Vec<usize>,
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
    on_air: Option<Transmission>,
    /// One for each receiver.
    losses: Vec<DuplexLoss>,
    wired_loss: LossProcess,
    stalls: Timetable,
    outages: Timetable,
    background: Generator,
    arrivals: EventQueue<(End, Packet)>,
    /// What the access point's radio has done since the sender last read it.
    radio_counters: RadioSample,
    stats: WlanStats,
}

impl Wlan {
    /// A cell whose background traffic starts at the clock's origin.
    pub fn new(mut settings: WlanSettings) -> Result<Self, LinkError> {
        settings.check()?;
        settings.background.downloads = settings.downloads();
        settings.capacity = settings.capacity.or(settings.link.capacity.take());
        let WlanSettings { link, background, .. } = &settings;
        let nodes = 1 + link.receivers + background.downloads + background.stations;
        let loss = |receiver| {
            DuplexLoss::new(settings.own_losses.get(receiver).unwrap_or(&link.loss), link.seed, receiver)
        };
        Ok(Self {
            access: Access::new(settings.phy, settings.edca, nodes, link.seed ^ ACCESS_SALT),
            queues: (0..nodes * CATEGORIES).map(|_| VecDeque::new()).collect(),
            on_air: None,
            losses: (0..link.receivers).map(loss).collect(),
            wired_loss: LossProcess::new(settings.wired_loss.clone(), link.seed, u64::MAX),
            stalls: Timetable::of_stalls(link.stall, link.seed),
            outages: Timetable::of_outages(link.outage, link.seed),
            background: Generator::new(*background, link.seed ^ BACKGROUND_SALT),
            arrivals: EventQueue::default(),
            radio_counters: RadioSample::default(),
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

    fn enqueue(&mut self, now: Time, from: usize, to: usize, payload: Payload) {
        let (ip_bytes, category) = match &payload {
            Payload::Flow(packet) => {
                (packet.ip_bytes(), if self.settings.edca { category(packet.class) } else { BEST_EFFORT })
            }
            Payload::Background(BackgroundPacket::Ack(_)) => (TCP_ACK_BYTES, BEST_EFFORT),
            Payload::Background(_) => (BACKGROUND_BYTES, BEST_EFFORT),
        };
        let queue = from * CATEGORIES + category;
        if self.queues[queue].len() >= self.settings.link.queue {
            if let Payload::Background(packet) = payload {
                self.background.on_outcome(now, packet, false);
            }
            return;
        }
        if self.queues[queue].is_empty() {
            self.access.join(now, queue);
        }
        self.queues[queue].push_back(Entry { payload, ip_bytes, to, attempts: 0, state: State::Pending });
    }

    fn enqueue_background(&mut self, now: Time, packet: BackgroundPacket) {
        let Background { stations, downloads, .. } = self.settings.background;
        let first = 1 + self.settings.link.receivers;
        let (from, to) = match packet {
            BackgroundPacket::Segment(download) => (ACCESS_POINT, first + download),
            BackgroundPacket::Ack(download) => (first + download, ACCESS_POINT),
            // To a station that never sends, and so needs no queues.
            BackgroundPacket::Datagram(_) if stations == 0 => (ACCESS_POINT, first + downloads),
            BackgroundPacket::Datagram(source) => (first + downloads + source, ACCESS_POINT),
        };
        self.enqueue(now, from, to, Payload::Background(packet));
    }

    /// The indices in a queue of the packets that go in its next transmission.
    fn batch(&self, queue: usize) -> Vec<usize> {
        let entries = &self.queues[queue];
        let to = entries[0].to;
        let phy = self.settings.phy;
        if phy != Phy::N || to == GROUP {
            return vec![0];
        }
        let mut room = AGGREGATE_BYTES.min(AGGREGATE_SECONDS * self.settings.rate() / 8.0);
        let mut batch = Vec::new();
        for (index, entry) in entries.iter().enumerate().take(AGGREGATE_FRAMES) {
            if entry.to != to || entry.state != State::Pending {
                continue;
            }
            room -= phy.framed(entry.ip_bytes) as f64;
            if room < 0.0 && index > 0 {
                break;
            }
            batch.push(index);
        }
        batch
    }

    /// Makes one attempt at the head of a queue, and returns how long that takes.
    fn transmit(&mut self, now: Time, queue: usize, collides: bool) -> Duration {
        let batch = self.batch(queue);
        let from = queue / CATEGORIES;
        let to = self.queues[queue][0].to;
        let phy = self.settings.phy;

        let sizes = || batch.iter().map(|&index| self.queues[queue][index].ip_bytes);
        let ip_bytes: usize = sizes().sum();
        let framed = sizes().map(|size| phy.framed(size)).sum();
        let airtime = if to == GROUP {
            phy.airtime(framed, self.settings.group_rate())
        } else {
            phy.airtime(framed, self.settings.rate()) + phy.acknowledgement(self.settings.rate())
        };
        let busy = match &self.settings.capacity {
            Some(capacity) => airtime.max(capacity.time_for(now - Time::ZERO, ip_bytes)),
            None => airtime,
        };

        let busy = self.stalls.prolong(now - Time::ZERO, busy);
        let is_heard = !collides && !self.outages.covers(now + busy - Time::ZERO);

        let mut is_acknowledged = false;
        for index in batch {
            let entry = &mut self.queues[queue][index];
            let mut arrives = is_heard;
            if let Payload::Flow(packet) = &entry.payload {
                let share = airtime.mul_f64(entry.ip_bytes as f64 / ip_bytes as f64);
                if packet.is_parity || is_own_packet(&packet.bytes) {
                    self.stats.added_airtime += share;
                } else {
                    self.stats.source_airtime += share;
                }
                // The loss processes advance in a collision too.
                if to == GROUP {
                    let arrival = now + busy + self.settings.link.delay;
                    for (receiver, loss) in self.losses.iter_mut().enumerate() {
                        if !loss.forward.fails(now, entry.ip_bytes) && is_heard {
                            self.arrivals.schedule(arrival, (End::Receiver(receiver), packet.clone()));
                        }
                    }
                } else if to == ACCESS_POINT {
                    arrives &= !self.losses[from - 1].reverse.fails(now, entry.ip_bytes);
                } else {
                    arrives &= !self.losses[to - 1].forward.fails(now, entry.ip_bytes);
                }
            }
            entry.attempts += 1;
            if arrives {
                entry.state = State::Delivered;
                is_acknowledged = true;
            } else if to == GROUP || entry.attempts >= self.settings.link.attempts {
                entry.state = State::Failed;
            }
        }
        let tries_again = !is_acknowledged && self.queues[queue][0].state == State::Pending;
        self.access.back_off(queue, tries_again);
        busy
    }

    /// Takes out what is delivered or failed. As with block acknowledgements, a packet waits for those before it.
    fn finish_transmission(&mut self, now: Time, queue: usize) {
        let to = self.queues[queue][0].to;
        let mut index = 0;
        while index < AGGREGATE_FRAMES
            && let Some(entry) = self.queues[queue].get(index)
        {
            if entry.to != to {
                index += 1;
            } else if entry.state == State::Pending {
                break;
            } else if let Some(entry) = self.queues[queue].remove(index) {
                self.complete(now, queue / CATEGORIES, entry);
            }
        }
        if self.queues[queue].is_empty() {
            self.access.leave(queue);
        }
    }

    /// Counts a packet that has left its queue, and hands it on if it was delivered.
    fn complete(&mut self, now: Time, from: usize, entry: Entry) {
        let is_delivered = entry.state == State::Delivered;
        match entry.payload {
            // Each receiver's copy was scheduled when it was sent.
            Payload::Flow(_) if entry.to == GROUP => {}
            Payload::Flow(packet) => {
                if from == ACCESS_POINT && self.settings.link.receivers == 1 {
                    self.radio_counters.packets += 1;
                    self.radio_counters.retries += entry.attempts - 1;
                    if !is_delivered {
                        self.radio_counters.failed += 1;
                    }
                }
                if is_delivered {
                    let end =
                        if entry.to == ACCESS_POINT { End::Sender } else { End::Receiver(entry.to - 1) };
                    self.arrivals.schedule(now + self.settings.link.delay, (end, packet));
                }
            }
            Payload::Background(packet) => {
                if is_delivered {
                    self.stats.background_packets += 1;
                }
                if let Some(answer) = self.background.on_outcome(now, packet, is_delivered) {
                    self.enqueue_background(now, answer);
                }
            }
        }
    }

    fn next_step(&self) -> Option<Time> {
        let channel = match &self.on_air {
            Some(transmission) => Some(transmission.ends_at),
            None => self.access.next_start(),
        };
        channel.into_iter().chain(self.background.deadline()).min()
    }

    fn advance(&mut self, until: Time) {
        while let Some(now) = self.next_step()
            && now <= until
        {
            if let Some((packet, count)) = self.background.step(now) {
                for _ in 0..count {
                    self.enqueue_background(now, packet);
                }
            } else if let Some(transmission) = self.on_air.take() {
                for queue in transmission.queues {
                    self.finish_transmission(now, queue);
                }
                self.access.release(now);
            } else {
                self.start_transmission(now);
            }
        }
    }

    fn start_transmission(&mut self, now: Time) {
        let queues = self.access.seize();
        let collides = queues.len() > 1;
        if collides {
            self.stats.collisions += 1;
        }
        let mut busy = Duration::ZERO;
        for &queue in &queues {
            busy = busy.max(self.transmit(now, queue, collides));
        }
        self.on_air = Some(Transmission { ends_at: now + busy, queues });
    }
}

impl Medium for Wlan {
    fn send(&mut self, now: Time, from: End, packet: Packet) {
        self.advance(now);
        let receivers = self.settings.link.receivers;
        match from {
            End::Receiver(_) if self.settings.link.one_way => {}
            End::Receiver(index) => self.enqueue(now, 1 + index, ACCESS_POINT, Payload::Flow(packet)),
            End::Sender if self.wired_loss.fails(now, packet.ip_bytes()) => {}
            End::Sender => {
                self.stats.offered += 1;
                self.stats.queue_sum += self.backlog() as u64;
                if receivers > 1 && !self.settings.unicast_copies {
                    self.enqueue(now, ACCESS_POINT, GROUP, Payload::Flow(packet));
                    return;
                }
                // The copies take turns to be first, so that a full queue does not always cut the same ones.
                for turn in 0..receivers {
                    let to = 1 + (self.stats.offered as usize + turn) % receivers;
                    self.enqueue(now, ACCESS_POINT, to, Payload::Flow(packet.clone()));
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
        self.radio_counters.queue = Some(self.backlog() as f64);
        let sample = std::mem::take(&mut self.radio_counters);
        self.settings.counters.then_some(sample)
    }
}
