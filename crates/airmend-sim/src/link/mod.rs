//! A plain bad link: a queue, a rate that may change and stall, loss with retries, outages, downloads and a
//! delay. `airmend link` runs the same one.

mod download;
pub(crate) mod impairments;
mod settings;
mod transmitter;

use std::collections::VecDeque;
use std::time::Duration;

use airmend_core::Time;

use self::download::{Download, Feedback, ROUND_TRIP, SEGMENT_BYTES};
use self::impairments::Impairments;
pub use self::settings::LinkSettings;
use self::transmitter::{Heeds, Transmitter};
use crate::episodes::Timetable;
use crate::event_queue::EventQueue;
use crate::link_error::LinkError;
use crate::loss::{DuplexLoss, Loss, LossProcess};
use crate::medium::{End, Medium, Packet};

/// The most bytes in flight at once. More are dropped, as by a full queue.
const MAX_IN_FLIGHT: usize = 256 << 20;

/// The most packets that wait on the way back where it has no queue. It is the longest queue that can be set.
const MAX_HELD: usize = 100_000;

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
    /// Packets that found the queue full, or the policer's bucket empty.
    pub overflowed: u64,
    /// The IP bytes that downloads have delivered. They count in none of the above.
    pub download_bytes: u64,
    queue_sum: u64,
}

impl LinkStats {
    /// The mean length of the queue that a packet found.
    pub fn mean_queue(&self) -> f64 {
        self.queue_sum as f64 / self.packets.max(1) as f64
    }
}

#[derive(Debug)]
struct Direction {
    transmitter: Transmitter,
    /// One for each receiver.
    loss: Vec<LossProcess>,
    /// When each queued packet will have left.
    queue: VecDeque<Time>,
    queue_limit: usize,
    stats: LinkStats,
}

impl Direction {
    fn new(transmitter: Transmitter, queue_limit: usize) -> Self {
        Self {
            transmitter,
            loss: Vec::new(),
            queue: VecDeque::new(),
            queue_limit,
            stats: LinkStats::default(),
        }
    }

    /// Forgets the packets that have left, and returns when the next one can start.
    fn drain(&mut self, now: Time) -> Time {
        self.queue.drain(..self.queue.partition_point(|&gone| gone <= now));
        self.queue.back().copied().unwrap_or(now)
    }

    fn is_full(&self) -> bool {
        self.queue.len() >= self.queue_limit
    }
}

/// A medium in which the two directions do not share their rate.
#[derive(Debug)]
pub struct Link {
    settings: LinkSettings,
    /// Away from the sender.
    forward: Direction,
    /// Towards it.
    reverse: Direction,
    outages: Timetable,
    impairments: Impairments,
    downloads: Vec<Download>,
    download_feedback: EventQueue<Feedback>,
    arrivals: EventQueue<(End, Packet)>,
    in_flight: usize,
}

impl Link {
    /// An idle link. Its capacity, stalls, outages and downloads count from the clock's origin.
    pub fn new(settings: LinkSettings) -> Result<Self, LinkError> {
        settings.check()?;
        // The way back queues only behind a rate. Without one, what a stall holds leaves all at once.
        let reverse_limit = if settings.rate.is_some() { settings.queue } else { MAX_HELD };
        let mut link = Self {
            forward: Direction::new(Transmitter::new(&settings, Heeds::EveryRate), settings.queue),
            reverse: Direction::new(Transmitter::new(&settings, Heeds::OnlySilence), reverse_limit),
            outages: Timetable::of_outages(settings.outage, settings.seed),
            impairments: Impairments::new(&settings),
            downloads: vec![Download::new(); settings.downloads],
            download_feedback: EventQueue::default(),
            arrivals: EventQueue::default(),
            in_flight: 0,
            settings,
        };
        for download in 0..link.downloads.len() {
            link.send_segments(Time::ZERO, download);
        }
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

    /// Changes the time in flight from now on, as a new route does. After a cut, packets overtake older ones.
    pub fn set_delay(&mut self, delay: Duration) {
        self.settings.delay = delay;
    }

    /// What happened away from the sender, and towards it.
    pub fn stats(&self) -> [LinkStats; 2] {
        [self.forward.stats, self.reverse.stats]
    }

    fn run_downloads(&mut self, until: Time) {
        while let Some(now) = self.download_feedback.next_time()
            && let Some(feedback) = self.download_feedback.pop_due(until)
        {
            if feedback.arrived {
                self.forward.stats.download_bytes += SEGMENT_BYTES as u64;
            }
            self.downloads[feedback.download].on_feedback(now, feedback);
            self.send_segments(now, feedback.download);
        }
    }

    fn send_segments(&mut self, now: Time, download: usize) {
        for _ in 0..self.downloads[download].fill_window() {
            // A drop shows when the segments around it have been acknowledged.
            let mut done = self.forward.drain(now);
            let arrived = !self.forward.is_full();
            if arrived {
                done = self.forward.transmitter.finish(done, SEGMENT_BYTES);
                self.forward.queue.push_back(done);
            }
            self.download_feedback.schedule(done + ROUND_TRIP, Feedback { download, sent_at: now, arrived });
        }
    }
}

impl Medium for Link {
    fn send(&mut self, now: Time, from: End, packet: Packet) {
        self.run_downloads(now);
        let LinkSettings { attempts, delay, receivers, one_way, .. } = self.settings;
        let (direction, listeners) = match from {
            End::Sender => (&mut self.forward, 0..receivers),
            End::Receiver(_) if one_way => return,
            End::Receiver(index) => (&mut self.reverse, index..index + 1),
        };
        let start = direction.drain(now);
        direction.stats.packets += 1;
        direction.stats.bytes += packet.ip_bytes() as u64;
        direction.stats.queue_sum += direction.queue.len() as u64;
        let is_policed = from == End::Sender && self.impairments.is_policed(now, packet.ip_bytes());
        if is_policed || direction.is_full() || self.in_flight > MAX_IN_FLIGHT {
            direction.stats.overflowed += 1;
            return;
        }

        let attempts = if listeners.len() == 1 { attempts } else { 1 };
        let mut done = start;
        for listener in listeners {
            done = start;
            let mut arrives = false;
            for _ in 0..attempts {
                let fails = direction.loss[listener].fails(done, packet.ip_bytes());
                done = direction.transmitter.finish(done, packet.ip_bytes());
                arrives = !fails && !self.outages.covers(done - Time::ZERO);
                if arrives {
                    break;
                }
            }
            if arrives {
                let to = if from == End::Sender { End::Receiver(listener) } else { End::Sender };
                self.in_flight += packet.ip_bytes();
                let through = if from == End::Sender { self.impairments.wait(done) } else { done };
                self.arrivals.schedule(through + delay + self.impairments.jitter(), (to, packet.clone()));
            } else {
                direction.stats.lost += 1;
            }
        }
        direction.queue.push_back(done);
    }

    fn deadline(&self) -> Option<Time> {
        self.arrivals.next_time().into_iter().chain(self.download_feedback.next_time()).min()
    }

    fn poll(&mut self, now: Time) -> Option<(End, Packet)> {
        self.run_downloads(now);
        let (to, packet) = self.arrivals.pop_due(now)?;
        self.in_flight -= packet.ip_bytes();
        Some((to, packet))
    }

    fn delay(&self) -> Duration {
        self.settings.delay
    }
}
