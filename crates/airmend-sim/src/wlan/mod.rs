//! One 802.11 cell in which all hear each other. The sender is at its access point.

mod access;
mod background;
mod codel;
mod fair_queue;
mod frame;
mod phy;
mod power_save;
mod queues;
mod settings;

use std::time::Duration;

use airmend_core::{RadioSample, Time, is_own_packet};

use self::access::{Access, BEST_EFFORT, CATEGORIES, category};
pub use self::background::Background;
use self::background::{BACKGROUND_BYTES, BackgroundPacket, Generator};
use self::frame::{ACCESS_POINT, Frame, GROUP, Payload, State};
pub use self::phy::Phy;
pub use self::power_save::BEACON_INTERVAL;
use self::power_save::PowerSave;
pub use self::queues::Queueing;
use self::queues::Queues;
pub use self::settings::WlanSettings;
use crate::episodes::Timetable;
use crate::event_queue::EventQueue;
use crate::link::impairments::Impairments;
use crate::link_error::LinkError;
use crate::loss::{DuplexLoss, LossProcess};
use crate::medium::{End, Medium, Packet};

/// IPv4 and TCP headers, with the timestamp option.
const TCP_ACK_BYTES: usize = 52;

/// These make the back-off and the background draw other numbers than the loss does from the same seed.
const ACCESS_SALT: u64 = 0xacce55 << 32;
const BACKGROUND_SALT: u64 = 0xbac4 << 32;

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
    pub(crate) source_airtime: Duration,
    /// The same for all that the agents add, retransmissions included.
    pub(crate) added_airtime: Duration,
    /// The background packets that got through.
    pub background_packets: u64,
    /// The times that several nodes sent at once.
    pub(crate) collisions: u64,
    offered: u64,
    queue_sum: u64,
}

impl WlanStats {
    /// The mean length of the access point's queue, as the flow's packets found it.
    pub(crate) fn mean_queue(&self) -> f64 {
        self.queue_sum as f64 / self.offered.max(1) as f64
    }
}

/// A medium with 802.11's contention, airtime and retries.
#[derive(Debug)]
pub struct Wlan {
    settings: WlanSettings,
    access: Access,
    queues: Queues,
    power_save: Option<PowerSave>,
    on_air: Option<Transmission>,
    /// One for each receiver.
    losses: Vec<DuplexLoss>,
    wired_loss: LossProcess,
    stalls: Timetable,
    outages: Timetable,
    impairments: Impairments,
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
            queues: Queues::new(nodes, link.queue, settings.queueing),
            power_save: settings.dtim_period.map(PowerSave::new),
            on_air: None,
            losses: (0..link.receivers).map(loss).collect(),
            wired_loss: LossProcess::new(settings.wired_loss.clone(), link.seed, u64::MAX),
            stalls: Timetable::of_stalls(link.stall, link.seed),
            outages: Timetable::of_outages(link.outage, link.seed),
            impairments: Impairments::new(link),
            background: Generator::new(
                *background,
                settings.phy.download_window(),
                link.seed ^ BACKGROUND_SALT,
            ),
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

    /// The access point's queue, as the flow's packets meet it.
    fn backlog(&self) -> usize {
        let is_group = self.settings.link.receivers > 1 && !self.settings.unicast_copies;
        self.queues.backlog_for(if is_group { GROUP } else { 1 })
    }

    fn enqueue(&mut self, now: Time, from: usize, to: usize, payload: Payload, is_added: bool) {
        let has_repair_port = self.settings.has_repair_port || self.settings.link.receivers > 1;
        let (ip_bytes, has_own_port) = match &payload {
            Payload::Flow(packet) => {
                (packet.ip_bytes(), packet.is_parity || has_repair_port && is_own_packet(&packet.bytes))
            }
            Payload::Background(BackgroundPacket::Ack(_)) => (TCP_ACK_BYTES, false),
            Payload::Background(_) => (BACKGROUND_BYTES, false),
        };
        let frame = Frame {
            payload,
            ip_bytes,
            to,
            has_own_port,
            is_added,
            queued_at: now,
            attempts: 0,
            state: State::Pending,
        };
        // The background keeps its own stations awake.
        let ready = match self.power_save.as_mut().filter(|_| matches!(frame.payload, Payload::Flow(_))) {
            Some(power_save) if from == ACCESS_POINT => power_save.hold(now, frame),
            Some(power_save) => {
                power_save.wake(now, from);
                Some(frame)
            }
            None => Some(frame),
        };
        if let Some(frame) = ready {
            self.push(now, from, frame);
        }
    }

    fn push(&mut self, now: Time, from: usize, frame: Frame) {
        let category = match &frame.payload {
            Payload::Flow(packet) if self.settings.edca => category(packet.class),
            _ => BEST_EFFORT,
        };
        let queue = from * CATEGORIES + category;
        if self.queues.len(queue) == 0 {
            self.access.join(now, queue);
        }
        self.queues.push(queue, Frame { queued_at: now, ..frame });
        self.note_drops(now);
    }

    /// Tells the downloads of their segments that a queue has dropped.
    fn note_drops(&mut self, now: Time) {
        for frame in self.queues.dropped.drain(..) {
            if let Payload::Background(packet) = frame.payload {
                self.background.on_outcome(now, packet, false);
            }
        }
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
        self.enqueue(now, from, to, Payload::Background(packet), false);
    }

    /// Makes one attempt at the head of a queue, and returns how long that takes.
    fn transmit(&mut self, now: Time, queue: usize, collides: bool) -> Duration {
        let from = queue / CATEGORIES;
        let phy = self.settings.phy;
        let mut batch = self
            .queues
            .next_batch(now, queue, phy, |to| self.settings.aggregate_limit(now - Time::ZERO, from, to));
        let to = batch[0].to;
        let rate = self.settings.rate_between(from, to);

        let ip_bytes: usize = batch.iter().map(|frame| frame.ip_bytes).sum();
        let framed = batch.iter().map(|frame| phy.framed(frame.ip_bytes)).sum();
        let airtime = if to == GROUP {
            phy.basic_airtime(framed, rate)
        } else {
            phy.airtime(framed, rate) + phy.acknowledgement(rate)
        };
        let busy = match &self.settings.capacity {
            Some(capacity) => airtime.max(capacity.time_for(now - Time::ZERO, ip_bytes)),
            None => airtime,
        };

        let busy = self.stalls.prolong(now - Time::ZERO, busy);
        let is_heard = !collides && !self.outages.covers(now + busy - Time::ZERO);

        let mut is_acknowledged = false;
        for frame in &mut batch {
            let mut arrives = is_heard;
            if let Payload::Flow(packet) = &frame.payload {
                let share = airtime.mul_f64(frame.ip_bytes as f64 / ip_bytes as f64);
                if frame.is_added {
                    self.stats.added_airtime += share;
                } else {
                    self.stats.source_airtime += share;
                }
                // The loss processes advance in a collision too.
                if to == GROUP {
                    let arrival = self.impairments.wait(now + busy) + self.settings.link.delay;
                    for (receiver, loss) in self.losses.iter_mut().enumerate() {
                        if !loss.forward.fails(now, frame.ip_bytes) && is_heard {
                            self.arrivals.schedule(
                                arrival + self.impairments.jitter(),
                                (End::Receiver(receiver), packet.clone()),
                            );
                        }
                    }
                } else if to == ACCESS_POINT {
                    arrives &= !self.losses[from - 1].reverse.fails(now, frame.ip_bytes);
                } else {
                    arrives &= !self.losses[to - 1].forward.fails(now, frame.ip_bytes);
                }
            }
            frame.attempts += 1;
            if arrives {
                frame.state = State::Delivered;
                is_acknowledged = true;
            } else if to == GROUP || frame.attempts >= self.settings.link.attempts {
                frame.state = State::Failed;
            }
        }
        let tries_again = !is_acknowledged && batch[0].state == State::Pending;
        self.access.back_off(queue, tries_again);
        self.queues.charge(queue, to, airtime);
        self.note_drops(now);
        busy
    }

    fn finish_transmission(&mut self, now: Time, queue: usize) {
        let window = self.settings.phy.aggregate_limit(self.settings.rate()).frames;
        let settled = self.queues.take_settled(queue, window);
        if self.queues.len(queue) == 0 {
            self.access.leave(queue);
        }
        for frame in settled {
            self.complete(now, queue / CATEGORIES, frame);
        }
    }

    /// Counts a packet that has left its queue, and hands it on if it was delivered.
    fn complete(&mut self, now: Time, from: usize, frame: Frame) {
        let is_delivered = frame.state == State::Delivered;
        match frame.payload {
            // Each receiver's copy was scheduled when it was sent.
            Payload::Flow(_) if frame.to == GROUP => {}
            Payload::Flow(packet) => {
                if from == ACCESS_POINT && self.settings.link.receivers == 1 {
                    self.radio_counters.packets += 1;
                    self.radio_counters.retries += frame.attempts - 1;
                    if !is_delivered {
                        self.radio_counters.failed += 1;
                    }
                }
                if is_delivered {
                    let end =
                        if frame.to == ACCESS_POINT { End::Sender } else { End::Receiver(frame.to - 1) };
                    let through = if end == End::Sender { now } else { self.impairments.wait(now) };
                    self.arrivals.schedule(
                        through + self.settings.link.delay + self.impairments.jitter(),
                        (end, packet),
                    );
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
        let beacon = self.power_save.as_ref().and_then(PowerSave::deadline);
        [channel, beacon, self.background.deadline()].into_iter().flatten().min()
    }

    fn advance(&mut self, until: Time) {
        while let Some(now) = self.next_step()
            && now <= until
        {
            if let Some((packet, count)) = self.background.step(now) {
                for _ in 0..count {
                    self.enqueue_background(now, packet);
                }
            } else if let Some(frames) = self.power_save.as_mut().and_then(|held| held.release(now)) {
                for frame in frames {
                    self.push(now, ACCESS_POINT, frame);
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

    /// Takes a packet off the wire, for every receiver.
    fn distribute(&mut self, now: Time, packet: Packet, is_added: bool) {
        if self.impairments.is_policed(now, packet.ip_bytes())
            || self.wired_loss.fails(now, packet.ip_bytes())
        {
            return;
        }
        self.stats.offered += 1;
        self.stats.queue_sum += self.backlog() as u64;
        let receivers = self.settings.link.receivers;
        if receivers > 1 && !self.settings.unicast_copies {
            return self.enqueue(now, ACCESS_POINT, GROUP, Payload::Flow(packet), is_added);
        }
        // The copies take turns to be first, so that a full queue does not always cut the same ones.
        for turn in 0..receivers {
            let to = 1 + (self.stats.offered as usize + turn) % receivers;
            self.enqueue(now, ACCESS_POINT, to, Payload::Flow(packet.clone()), is_added);
        }
    }
}

impl Medium for Wlan {
    fn send(&mut self, now: Time, from: End, packet: Packet) {
        self.advance(now);
        match from {
            End::Receiver(_) if self.settings.link.one_way => {}
            End::Receiver(index) => self.enqueue(now, 1 + index, ACCESS_POINT, Payload::Flow(packet), true),
            End::Sender => {
                let is_added = packet.is_parity || is_own_packet(&packet.bytes);
                self.distribute(now, packet, is_added);
            }
        }
    }

    fn resend(&mut self, now: Time, packet: Packet) {
        self.advance(now);
        self.distribute(now, packet, true);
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
