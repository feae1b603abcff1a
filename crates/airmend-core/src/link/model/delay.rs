//! The round trip and the queueing delay, from the stamps that a receiver echoes.

use core::time::Duration;

use super::congestion::{Extremes, QueueDelays};
use crate::time::{Time, ms};
use crate::wire::Report;

/// A longer round trip, in seconds, is taken for a corrupt or replayed echo.
const LONGEST_ROUND_TRIP: f64 = 30.0;

/// Seconds a second by which the path's own round trip may be seen to grow unnoticed. It is above the drift between
/// two quartz clocks, 100 ppm at worst, and too slow to hide a queue.
const CREEP: f64 = 2e-4;

/// The same where only bounds are known. They are too coarse to show a steady delay, so this is how a longer path is found.
const BOUNDED_CREEP: f64 = 0.01;

/// A queue rises and falls with the traffic in it. A delay that stays within this many seconds, or this share of
/// itself, for this long is a longer path, as after a roam. A TCP download moves its queue by several times as much.
const STEADY_SECONDS: f64 = 0.002;
const STEADY_SHARE: f64 = 0.02;
const STEADY_TIME: Duration = ms(1000);

/// A queue that stands for less than this many seconds is not taken for one that overflows. The smallest queues in
/// Wi-Fi drivers hold about as much.
const MIN_FULL_QUEUE: f64 = 0.01;

/// A queue within this share of its recent peak may be overflowing.
const NEARLY_FULL: f64 = 0.7;

/// A key frame's queue drains within this time on a link with room for the stream.
const LASTING: Duration = ms(700);

/// The peak is kept for as long as most cameras take from one key frame to the next.
const PEAK_MEMORY: Duration = ms(2000);

/// The weight of a new round trip. It is four times TCP's (RFC 6298), as samples come only with reports.
const GAIN: f64 = 0.5;

/// What one report says. All times are in seconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Echo {
    /// The shortest round trip since the report before.
    round_trip: f64,
    /// The same packet's arrival stamp less its departure stamp. It includes the offset between the two clocks.
    transit: u32,
    /// How much longer the latest packet took.
    excess: f64,
}

impl Echo {
    /// Reads a report that was stamped at `stamp` on the receiver's clock.
    pub fn read(now: Time, stamp: u32, report: &Report) -> Option<Self> {
        let latest = seconds(now.stamp().wrapping_sub(report.echo)) - report.echo_age.as_secs_f64();
        let excess = report.echo_excess.as_secs_f64();
        let waited = (report.echo_age + report.echo_excess).as_micros() as u32;
        let transit = stamp.wrapping_sub(waited).wrapping_sub(report.echo);
        let echo =
            Self { round_trip: (latest - excess).max(0.0), transit, excess: excess.min(LONGEST_ROUND_TRIP) };
        (-1e-3..LONGEST_ROUND_TRIP).contains(&latest).then_some(echo)
    }

    /// Reads the acknowledgement of one packet. `arrived` and `stamp` are on the receiver's clock.
    pub fn of_packet(now: Time, sent: Time, arrived: u32, stamp: u32) -> Option<Self> {
        let echo_age = Duration::from_micros(stamp.wrapping_sub(arrived).into());
        Self::read(now, stamp, &Report { echo: sent.stamp(), echo_age, ..Report::default() })
    }
}

/// What the age of the packets that a player names says of the round trip, with its queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Bounds {
    pub at_least: Duration,
    pub at_most: Duration,
}

/// A stretch of time in which the round trip has hardly moved.
#[derive(Clone, Copy, Debug)]
struct Plateau {
    since: Time,
    least: f64,
    greatest: f64,
}

/// All times are in seconds.
#[derive(Debug)]
pub(crate) struct Delay {
    updated: Time,
    echoes: u32,
    round_trip: f64,
    last_sample: f64,
    base_round_trip: f64,
    /// The transit of a packet that meets no queue.
    base_transit: u32,
    queue: f64,
    lasting: Extremes,
    peaks: Extremes,
    plateau: Plateau,
    /// Whether the latest report came from near the top of a queue, where losses are overflow.
    is_nearly_full: bool,
}

impl Delay {
    /// `empty_trip` is a round trip from before the stream could fill any queue, if one is known.
    pub fn new(now: Time, first: Echo, empty_trip: Option<Duration>) -> Self {
        let base_round_trip =
            empty_trip.map_or(first.round_trip, |trip| trip.as_secs_f64().min(first.round_trip));
        Self {
            updated: now,
            echoes: 0,
            round_trip: base_round_trip,
            last_sample: base_round_trip,
            base_round_trip,
            base_transit: first.transit.wrapping_sub(micros(first.round_trip - base_round_trip)),
            queue: 0.0,
            lasting: Extremes::default(),
            peaks: Extremes::default(),
            plateau: Plateau { since: now, least: first.round_trip, greatest: first.round_trip },
            is_nearly_full: false,
        }
    }

    pub fn within(now: Time, bounds: Bounds) -> Self {
        Self::new(now, Echo { round_trip: bounds.at_most.as_secs_f64(), transit: 0, excess: 0.0 }, None)
    }

    pub fn on_bounds(&mut self, now: Time, bounds: Bounds, has_room: bool) {
        let creep = if has_room { BOUNDED_CREEP * (now - self.updated).as_secs_f64() } else { 0.0 };
        self.updated = now;
        self.base_round_trip = bounds.at_most.as_secs_f64().min(self.base_round_trip + creep);
        self.round_trip = self.base_round_trip;
        self.queue = (bounds.at_least.as_secs_f64() - self.base_round_trip).max(0.0);
    }

    /// Returns by how much the way out has turned out to be longer, and no queue.
    ///
    /// `has_room` says that the link is known not to be full. A queue that overflows all the time is steady too.
    pub fn on_echo(&mut self, now: Time, echo: Echo, has_room: bool) -> f64 {
        let creep = CREEP * (now - self.updated).as_secs_f64();
        self.base_round_trip = echo.round_trip.min(self.base_round_trip + creep);
        self.updated = now;
        self.echoes = self.echoes.saturating_add(1);

        // The one-way trend leaves out a queue on the way back, and the round trip leaves out the clocks' drift.
        let one_way = seconds(echo.transit.wrapping_sub(self.base_transit));
        let mut queue = one_way.clamp(0.0, echo.round_trip - self.base_round_trip);
        let mut longer = 0.0;
        if self.is_steady(now, echo.round_trip)
            && has_room
            && self.plateau.least > self.base_round_trip + STEADY_SECONDS
        {
            self.base_round_trip = self.plateau.least;
            self.lasting = Extremes::default();
            self.peaks = Extremes::default();
            longer = core::mem::take(&mut queue);
        }
        self.queue = queue;
        self.base_transit = echo.transit.wrapping_sub(micros(queue));
        // A report that was caught in a stall says nothing of the next round trip, so a longer one must come twice.
        let sample = (echo.round_trip - queue).max(0.0);
        self.round_trip += GAIN * (sample.min(self.last_sample) - self.round_trip);
        self.last_sample = sample;
        self.round_trip = self.round_trip.max(self.base_round_trip);

        let highest = queue + echo.excess;
        self.lasting.add(now, LASTING, queue);
        self.peaks.add(now, PEAK_MEMORY, highest);
        self.is_nearly_full = queue > MIN_FULL_QUEUE && highest > NEARLY_FULL * self.peaks.greatest();
        longer
    }

    /// Whether some echo is likely to have met no queue. The first few may all have waited behind one key frame.
    pub fn is_settled(&self) -> bool {
        self.echoes >= 4
    }

    pub fn is_nearly_full(&self) -> bool {
        self.is_nearly_full
    }

    /// Without the queue on the way out.
    pub fn round_trip(&self) -> Duration {
        Duration::from_secs_f64(self.round_trip)
    }

    pub(super) fn queue(&self) -> QueueDelays {
        QueueDelays { brief: self.queue, lasting: self.lasting.least(), peak: self.peaks.greatest() }
    }

    /// The seconds that a packet spent in queues, from its departure on our clock and its arrival on the receiver's.
    pub fn queued_for(&self, sent: Time, arrived: u32) -> f64 {
        let transit = arrived.wrapping_sub(sent.stamp());
        seconds(transit.wrapping_sub(self.base_transit)).clamp(0.0, LONGEST_ROUND_TRIP)
    }

    fn is_steady(&mut self, now: Time, round_trip: f64) -> bool {
        let plateau = &mut self.plateau;
        plateau.least = plateau.least.min(round_trip);
        plateau.greatest = plateau.greatest.max(round_trip);
        if plateau.greatest - plateau.least > STEADY_SECONDS.max(STEADY_SHARE * plateau.least) {
            *plateau = Plateau { since: now, least: round_trip, greatest: round_trip };
        }
        now - plateau.since >= STEADY_TIME
    }
}

/// A difference between two wrapping stamps.
fn seconds(micros: u32) -> f64 {
    f64::from(micros as i32) / 1e6
}

fn micros(seconds: f64) -> u32 {
    (seconds * 1e6) as u32
}
