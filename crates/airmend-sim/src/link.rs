//! A plain bad link: a queue, a rate, loss with retries, and a delay. `airmend link` runs the same one.

use std::collections::VecDeque;
use std::time::Duration;

use airmend_core::Time;

use crate::event_queue::EventQueue;
use crate::loss::{DuplexLoss, Loss, LossProcess};
use crate::medium::{End, Medium, Packet};

/// The most bytes in flight at once. More are dropped, as by a full queue.
const MAX_IN_FLIGHT: usize = 256 << 20;

/// How a [`Link`] behaves, in each direction. Start from the default, which is perfect.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct LinkSettings {
    /// The loss of each attempt.
    pub loss: Loss,
    /// How often a packet is tried. Packets to several receivers go once.
    pub attempts: u32,
    /// The time in flight.
    pub delay: Duration,
    /// Bits a second, counting IP headers and every attempt. Without it nothing queues.
    pub rate: Option<f64>,
    /// The packets that may wait.
    pub queue: usize,
    /// How many receivers there are. Each has its own loss.
    pub receivers: usize,
    /// Whether everything towards the sender is lost.
    pub one_way: bool,
    /// The same seed loses the same packets.
    pub seed: u64,
}

impl Default for LinkSettings {
    fn default() -> Self {
        let loss = Loss::Independent(0.0);
        Self {
            loss,
            attempts: 1,
            delay: Duration::ZERO,
            rate: None,
            queue: 50,
            receivers: 1,
            one_way: false,
            seed: 1,
        }
    }
}

/// Settings that no link can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LinkError(pub(crate) &'static str);

pub(crate) fn require(holds: bool, rule: &'static str) -> Result<(), LinkError> {
    if holds { Ok(()) } else { Err(LinkError(rule)) }
}

impl LinkSettings {
    /// Checks every setting against its limits.
    pub fn check(&self) -> Result<(), LinkError> {
        self.loss.check().map_err(LinkError)?;
        require((1..=64).contains(&self.attempts), "attempts must be from 1 to 64")?;
        require(self.delay <= Duration::from_secs(10), "delay must be at most 10s")?;
        require(self.rate.is_none_or(|rate| rate >= 1e3), "rate must be at least 1kbit")?;
        require((1..=100_000).contains(&self.queue), "queue must be from 1 to 100000 packets")?;
        require((1..=200).contains(&self.receivers), "receivers must be from 1 to 200")
    }
}

/// What one direction of a link has done.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct LinkStats {
    /// Packets offered.
    pub packets: u64,
    /// Their IP bytes.
    pub bytes: u64,
    /// Packets lost after all attempts, counted at each receiver.
    pub lost: u64,
    /// Packets that found the queue full.
    pub overflowed: u64,
    queue_sum: u64,
}

impl LinkStats {
    /// The mean length of the queue that a packet found.
    pub fn mean_queue(&self) -> f64 {
        self.queue_sum as f64 / self.packets.max(1) as f64
    }
}

#[derive(Debug, Default)]
struct Direction {
    /// One for each receiver.
    loss: Vec<LossProcess>,
    /// When each queued packet will have left.
    queue: VecDeque<Time>,
    stats: LinkStats,
}

/// A medium in which the two directions do not share their rate.
#[derive(Debug)]
pub struct Link {
    settings: LinkSettings,
    /// Away from the sender.
    forward: Direction,
    /// Towards it.
    reverse: Direction,
    arrivals: EventQueue<(End, Packet)>,
    in_flight: usize,
}

impl Link {
    /// An idle link.
    pub fn new(settings: LinkSettings) -> Result<Self, LinkError> {
        settings.check()?;
        let mut link = Self {
            settings,
            forward: Direction::default(),
            reverse: Direction::default(),
            arrivals: EventQueue::default(),
            in_flight: 0,
        };
        for receiver in 0..link.settings.receivers {
            link.set_loss(receiver, link.settings.loss.clone());
        }
        Ok(link)
    }

    /// Changes one receiver's loss, in both directions, from now on.
    pub fn set_loss(&mut self, receiver: usize, loss: Loss) {
        let DuplexLoss { forward, reverse } = DuplexLoss::new(&loss, self.settings.seed, receiver);
        if receiver < self.forward.loss.len() {
            self.forward.loss[receiver] = forward;
            self.reverse.loss[receiver] = reverse;
        } else {
            self.forward.loss.push(forward);
            self.reverse.loss.push(reverse);
        }
    }

    /// Cuts or restores the path back to the sender.
    pub fn set_one_way(&mut self, one_way: bool) {
        self.settings.one_way = one_way;
    }

    /// What happened away from the sender, and towards it.
    pub fn stats(&self) -> [LinkStats; 2] {
        [self.forward.stats, self.reverse.stats]
    }
}

impl Medium for Link {
    fn send(&mut self, now: Time, from: End, packet: Packet) {
        let LinkSettings { attempts, delay, rate, queue, receivers, one_way, .. } = self.settings;
        let (direction, listeners) = match from {
            End::Sender => (&mut self.forward, 0..receivers),
            End::Receiver(_) if one_way => return,
            End::Receiver(index) => (&mut self.reverse, index..index + 1),
        };
        direction.queue.drain(..direction.queue.partition_point(|&gone| gone <= now));
        direction.stats.packets += 1;
        direction.stats.bytes += packet.ip_bytes() as u64;
        direction.stats.queue_sum += direction.queue.len() as u64;
        if direction.queue.len() >= queue || self.in_flight > MAX_IN_FLIGHT {
            direction.stats.overflowed += 1;
            return;
        }

        let airtime = Duration::from_secs_f64(rate.map_or(0.0, |rate| packet.ip_bytes() as f64 * 8.0 / rate));
        let attempts = if listeners.len() == 1 { attempts } else { 1 };
        let start = direction.queue.back().copied().unwrap_or(now);
        let mut done = start;
        for listener in listeners {
            let success = (0..attempts).find(|&attempt| {
                !direction.loss[listener].fails(start + airtime * attempt, packet.ip_bytes())
            });
            done = start + airtime * success.map_or(attempts, |attempt| attempt + 1);
            if success.is_some() {
                let to = if from == End::Sender { End::Receiver(listener) } else { End::Sender };
                self.in_flight += packet.ip_bytes();
                self.arrivals.schedule(done + delay, (to, packet.clone()));
            } else {
                direction.stats.lost += 1;
            }
        }
        direction.queue.push_back(done);
    }

    fn deadline(&self) -> Option<Time> {
        self.arrivals.next_time()
    }

    fn poll(&mut self, now: Time) -> Option<(End, Packet)> {
        let (to, packet) = self.arrivals.pop_due(now)?;
        self.in_flight -= packet.ip_bytes();
        Some((to, packet))
    }

    fn delay(&self) -> Duration {
        self.settings.delay
    }
}
