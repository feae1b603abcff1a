//! The path's slowest queue: how fast it drains, whose packets fill it, and when ours will have left it.
//!
//! A receiver reports when each media packet arrived. Two packets that waited in the queue together arrive as far
//! apart as the link is slow, which gives the delivery rate (Keshav, "A Control-Theoretic Approach to Flow Control").
//! A camera sends each frame as a burst, so there are such pairs even on a link with room.
//!
//! The pauses between frames tell whose the queue is. If our packets alone fill it, a frame arrives right behind the
//! one before. If the pause is still there on arrival, the link spent it on other traffic or on nothing, and whatever
//! delay remains is not of our making.

use alloc::collections::VecDeque;
use core::time::Duration;

use crate::time::{Time, ms, seconds};

/// Packets sent this close together are of one burst.
const BURST_GAP: f64 = 0.001;

/// Delays that differ by less than this may be only the jitter of hosts and of the radio's contention.
const JITTER: f64 = 0.005;

/// A packet that takes this much longer than the link's rate explains has met a pause of the link, and no slow link.
/// Contention and a cellular scheduler stay below it.
const PAUSE: f64 = 0.03;

/// Whose the queue is, is judged over this many seconds: several frames, and far less than a TCP sawtooth.
const OWNERSHIP_WINDOW: f64 = 0.25;

/// The queue is not ours alone if this share of our pauses survives it.
const SURVIVING_SHARE: f64 = 1.0 / 3.0;

/// A stream that is sent evenly, as IPTV is, arrives as it left on any link with room. That gives only a floor on the
/// link's rate. So until a queue shows otherwise, the link is taken to carry this many times the stream.
pub(crate) const UNTESTED_ROOM: f64 = 3.0;

/// A rate is forgotten once the link has shown no queue to measure it by for this long.
const RATE_LIFETIME: Duration = ms(3000);

/// What is sent within this time is logged as one.
const LOG_STEP: Duration = ms(1);

/// The most entries in the log: four seconds of sending without an answer.
const MAX_LOGGED: usize = 4096;

/// One media packet's crossing.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Crossing {
    pub sent: Time,
    /// The IP bytes sent on the path up to and including it.
    pub offset: u64,
    /// The session of the receiver that reports it.
    pub receiver: u32,
    /// Its arrival on that receiver's clock, in microseconds.
    pub arrived: u32,
}

/// Bytes over the time that the link was busy with them, with fading weights.
#[derive(Clone, Copy, Debug)]
struct RateAverage {
    /// The weights fall by 1/e in this many seconds of the link's busy time, and in this many of the clock.
    busy_memory: f64,
    clock_memory: f64,
    bytes: f64,
    seconds: f64,
    updated: Time,
}

impl RateAverage {
    /// Arrivals are timed to a tenth of a millisecond, so less busy time than this gives only a floor on the rate.
    const MIN_SECONDS: f64 = 0.0005;

    const fn new(busy_memory: f64, clock_memory: f64) -> Self {
        Self { busy_memory, clock_memory, bytes: 0.0, seconds: 0.0, updated: Time::ZERO }
    }

    fn add(&mut self, now: Time, bytes: f64, seconds: f64) {
        let age = (now - self.updated).as_secs_f64();
        // Close enough to e^-x, and much cheaper for each packet.
        let weight = 1.0 / (1.0 + seconds / self.busy_memory + age / self.clock_memory);
        self.bytes = self.bytes * weight + bytes;
        self.seconds = self.seconds * weight + seconds;
        self.updated = now;
    }

    fn rate(&self, now: Time) -> Option<f64> {
        let is_known = self.bytes > 0.0 && now - self.updated < RATE_LIFETIME;
        is_known.then(|| self.bytes / self.seconds.max(Self::MIN_SECONDS))
    }
}

/// How far the link spreads our bursts out: fading sums of the seconds between their packets.
#[derive(Clone, Copy, Debug, Default)]
struct Stretch {
    sent: f64,
    arrived: f64,
}

impl Stretch {
    /// The weight that earlier pairs keep, which makes a memory of about a key frame.
    const FADE: f64 = 0.98;

    /// Bursts that arrive this much more slowly than they left have met the link's limit.
    const LIMITED: f64 = 1.2;

    /// Takes in a pair, and returns whether the link is what sets their pace.
    fn is_limited_after(&mut self, sent_apart: f64, arrived_apart: f64) -> bool {
        self.sent = self.sent * Self::FADE + sent_apart;
        self.arrived = self.arrived * Self::FADE + arrived_apart;
        self.arrived > Self::LIMITED * self.sent
    }
}

/// What became of the pauses between our bursts. All times are in seconds.
#[derive(Clone, Copy, Debug)]
struct Pauses {
    sent: f64,
    /// The time between their arrivals that the link did not need for our bytes.
    survived: f64,
    least_delay: f64,
    since: Time,
}

impl Pauses {
    const fn since(since: Time) -> Self {
        Self { sent: 0.0, survived: 0.0, least_delay: f64::MAX, since }
    }
}

#[derive(Clone, Copy, Debug)]
struct Logged {
    at: Time,
    /// The offset after it.
    end: u64,
}

#[derive(Debug)]
pub(crate) struct Bottleneck {
    /// From within bursts alone, so other traffic's queue cannot drag it down.
    burst_rate: RateAverage,
    /// Follows a dip within a frame or two.
    current_rate: RateAverage,
    sustained_rate: RateAverage,
    stretch: Stretch,
    /// In IP bytes a second.
    pub media_rate: f64,
    /// The rate to forecast by while none is measured. Without one, packets are taken to meet no queue.
    pub fallback_rate: Option<f64>,
    /// The seconds by which the link lets packets overtake each other. No shorter delay shows a queue.
    pub reordering: f64,
    pauses: Pauses,
    /// In seconds.
    cross_delay: f64,
    /// Whether the latest busy time was far too long. One such is a pause, and two in a row are a slow link.
    was_slow: bool,
    /// The offset of the newest packet known to have crossed, and when it left the queue.
    crossed: (u64, Time),
    latest_delay: Duration,
    /// What has been sent since.
    log: VecDeque<Logged>,
    sent_bytes: u64,
    drained_at: Time,
}

impl Bottleneck {
    pub fn new() -> Self {
        Self {
            burst_rate: RateAverage::new(0.2, 0.5),
            current_rate: RateAverage::new(0.04, 0.3),
            sustained_rate: RateAverage::new(0.25, 0.5),
            stretch: Stretch::default(),
            media_rate: 0.0,
            fallback_rate: None,
            reordering: 0.0,
            pauses: Pauses::since(Time::ZERO),
            cross_delay: 0.0,
            was_slow: false,

            crossed: (0, Time::ZERO),
            latest_delay: Duration::ZERO,
            log: VecDeque::new(),
            sent_bytes: 0,
            drained_at: Time::ZERO,
        }
    }

    pub fn delivery_rate(&self, now: Time) -> Option<f64> {
        self.current_rate.rate(now)
    }

    pub fn forecast_rate(&self, now: Time) -> Option<f64> {
        self.delivery_rate(now).or(self.fallback_rate)
    }

    /// When the newest packet that is known to have crossed left the queue.
    pub fn crossed_at(&self) -> Time {
        self.crossed.1
    }

    pub fn sustained_rate(&self, now: Time) -> Option<f64> {
        self.sustained_rate.rate(now)
    }

    pub fn cross_delay(&self) -> Duration {
        seconds(self.cross_delay)
    }

    pub fn latest_delay(&self) -> Duration {
        self.latest_delay
    }

    pub fn sent_bytes(&self) -> u64 {
        self.sent_bytes
    }

    pub fn drained_at(&self) -> Time {
        self.drained_at
    }

    pub fn on_sent(&mut self, now: Time, bytes: usize) {
        self.sent_bytes += bytes as u64;
        match self.log.back_mut() {
            Some(last) if now - last.at < LOG_STEP => last.end = self.sent_bytes,
            _ => self.log.push_back(Logged { at: now, end: self.sent_bytes }),
        }
        if self.log.len() > MAX_LOGGED {
            self.crossed = self.log.pop_front().map_or(self.crossed, |oldest| (oldest.end, oldest.at));
        }
        self.drained_at = self.leaves_at(self.drained_at, now, bytes as u64, self.forecast_rate(now));
    }

    /// Takes in a packet that waited `delay` seconds in the queue, and the one before it if that arrived too.
    pub fn on_crossing(&mut self, now: Time, previous: Option<Crossing>, packet: Crossing, delay: f64) {
        if let Some(previous) = previous {
            self.on_pair(now, previous, packet, delay);
        }
        self.cross_delay = self.cross_delay.min(delay);
        self.pauses.least_delay = self.pauses.least_delay.min(delay);
        if (packet.sent - self.pauses.since).as_secs_f64() >= OWNERSHIP_WINDOW {
            let Pauses { sent, survived, least_delay, .. } = self.pauses;
            self.cross_delay = if survived > SURVIVING_SHARE * sent { least_delay } else { 0.0 };
            self.pauses = Pauses::since(packet.sent);
        }
        if packet.offset > self.crossed.0 {
            self.latest_delay = seconds(delay);
            self.crossed = (packet.offset, packet.sent + self.latest_delay);
        }
    }

    /// Works out again when all that is on its way will have left the queue. Call it after a batch of crossings.
    pub fn predict(&mut self, now: Time) {
        let (mut offset, mut drained_at) = self.crossed;
        while self.log.front().is_some_and(|oldest| oldest.end <= offset) {
            self.log.pop_front();
        }
        let rate = self.forecast_rate(now);
        for entry in &self.log {
            drained_at = self.leaves_at(drained_at, entry.at, entry.end - offset, rate);
            offset = entry.end;
        }
        self.drained_at = drained_at;
    }

    /// The path itself has grown longer by this many seconds, which had been taken for a queue.
    pub fn on_longer_path(&mut self, seconds: f64) {
        self.cross_delay = (self.cross_delay - seconds).max(0.0);
        self.pauses = Pauses::since(self.pauses.since);
    }

    /// When bytes that are sent at this time leave the queue, behind a packet that leaves it at `previous_leaves`.
    pub fn leaves_at(&self, previous_leaves: Time, sent: Time, bytes: u64, rate: Option<f64>) -> Time {
        let Some(rate) = rate else { return sent };
        previous_leaves.max(sent + self.cross_delay()) + seconds(bytes as f64 / rate)
    }

    fn on_pair(&mut self, now: Time, previous: Crossing, packet: Crossing, delay: f64) {
        let bytes = packet.offset.saturating_sub(previous.offset) as f64;
        let sent_apart = (packet.sent - previous.sent).as_secs_f64();
        let arrived_apart = f64::from(packet.arrived.wrapping_sub(previous.arrived) as i32) / 1e6;
        if bytes == 0.0 || arrived_apart < 0.0 {
            return;
        }
        let is_in_burst = sent_apart <= BURST_GAP;
        if !is_in_burst {
            let burst_rate = self.burst_rate.rate(now);
            let sending_time = burst_rate.or(self.delivery_rate(now)).map_or(0.0, |rate| bytes / rate);
            let survived = arrived_apart.min(sent_apart) - sending_time;
            self.pauses.sent += sent_apart;
            self.pauses.survived += survived;
            // A pause that arrives as it left says nothing of the link's rate, whatever the delay.
            if burst_rate.is_some() && survived > sent_apart / 2.0 && arrived_apart < sent_apart + JITTER {
                return;
            }
        }

        let own_delay = delay - self.cross_delay - self.reordering;
        let was_queued = own_delay > arrived_apart + JITTER;
        let waited_together = is_in_burst || was_queued;
        let is_limited = is_in_burst
            && self.stretch.is_limited_after(sent_apart, arrived_apart)
            && self.reordering < JITTER;
        let busy = if was_queued || is_limited {
            arrived_apart
        } else if is_in_burst {
            arrived_apart.min(bytes / (UNTESTED_ROOM * self.media_rate))
        } else {
            own_delay.clamp(0.0, arrived_apart)
        };
        let expected = self.delivery_rate(now).map_or(0.0, |rate| bytes / rate);
        let is_slow = busy > 2.0 * expected + PAUSE;
        let is_pause = is_slow && !self.was_slow;
        if waited_together || is_slow {
            self.was_slow = is_slow;
            self.sustained_rate.add(now, bytes, if is_pause { busy.min(expected + PAUSE) } else { busy });
            if !is_pause {
                self.current_rate.add(now, bytes, busy);
            }
        }
        if is_in_burst && !is_pause {
            self.burst_rate.add(now, bytes, busy);
        }
    }
}
