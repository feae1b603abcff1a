//! One path as a sender sees it: what is in flight there, and when each of those packets will arrive.

use core::time::Duration;

use super::ACK_DELAY;
use super::status::{ACTIVE_TIME, PathState, PathStatus};
use crate::io::{PathId, PathRole};
use crate::link::model::{Crossing, Echo, PathModel, RecentLoss, Reporter, UNTESTED_ROOM};
use crate::ring::{MAX_SLOTS, Ring, widen32};
use crate::time::{Time, ms};
use crate::wire::{Ack, read_steps};

/// An acknowledgement may be this much later than expected before a path counts as silent. It covers a busy host, and a
/// radio's contention.
const PATIENCE: Duration = ms(10);

/// A path that has been silent this long is down.
const DOWN_TIME: Duration = ms(1000);

/// A path loses heavily from the first of these shares, and until it is back under the second. Repair copes with less.
const HEAVY_LOSS: [f64; 2] = [0.35, 0.1];

/// One stall makes another likely for this long.
const STALL_MEMORY: Duration = ms(5000);

/// What has gone without an envelope is not waited for on a path that has missed two reports.
const BARE_TIMEOUT: Duration = ms(250);

/// A path that carries nothing is pinged this often. That keeps a NAT's mapping, and costs about 3 kbit/s.
const KEEPALIVE: Duration = ms(500);

/// A path that needs measuring gets a train this often, for 20 kbit/s.
const TRAIN_INTERVAL: Duration = ms(2000);

/// A ping that is not of a train is no longer than this. Two of them that happen to leave together say nothing of the rate.
const LONE_PING_BYTES: usize = 200;

/// The bounds on the time between pings to a silent path. One that should carry the stream is wanted back within a few
/// frames.
const PINGS_IF_WANTED: [Duration; 2] = [ms(8), ms(100)];
const PINGS_OTHERWISE: [Duration; 2] = [ms(20), ms(1000)];

/// Until its rate is measured, a path is taken to carry at least this: 1 Mbit/s.
const MIN_ASSUMED_RATE: f64 = 125_000.0;

/// Counters start far enough from zero that widening never goes below it.
const FIRST_COUNTER: u64 = 1 << 32;

/// A path of a tunnel leads to one receiver.
const RECEIVER: Reporter = Reporter { id: 0, is_agent: true };

/// One envelope in flight.
#[derive(Clone, Copy, Debug)]
struct InFlight {
    /// Nothing for a ping.
    number: Option<u64>,
    sent: Time,
    ip_bytes: usize,
    /// The path's bytes up to and including it.
    offset: u64,
}

#[derive(Debug)]
pub(super) struct Subflow {
    pub id: PathId,
    /// Nothing for the primary.
    pub role: Option<PathRole>,
    /// Whether the receiver has acknowledged it, with no challenge left open.
    pub is_proven: bool,
    /// Whether it has been silent for so long that what it had was sent by another path.
    pub is_stalled: bool,
    /// Its round trip before the stream began. The primary's first ping waits behind whatever that has queued since.
    pub empty_trip: Option<Duration>,
    received_bytes: u64,
    /// What has gone without an envelope.
    bare_bytes: u64,
    /// The counter that followed the latest of that, and when the path last showed any life since its first.
    after_bare: Option<(u64, Time)>,
    /// By counter.
    in_flight: Ring<InFlight>,
    model: PathModel,
    /// It may be long past. A path that has been slow is given spares first, which measure it again.
    last_rate: Option<f64>,
    /// The end of its latest stall.
    recovered_at: Option<Time>,

    loss: RecentLoss,
    loses_heavily: bool,
    /// The newest envelope that has arrived.
    crossed: Option<(u64, Crossing)>,
    /// When the oldest one in flight should have been acknowledged.
    overdue_at: Option<Time>,
    last_sent: Option<Time>,
    last_ping: Time,
    next_train: Time,
    last_data: Option<Time>,
}

impl Subflow {
    pub fn new(id: PathId, role: Option<PathRole>) -> Self {
        Self {
            id,
            role,
            is_proven: false,
            is_stalled: false,

            empty_trip: None,
            received_bytes: 0,
            bare_bytes: 0,
            after_bare: None,

            in_flight: Ring::starting_at(FIRST_COUNTER),
            model: PathModel::new(false),
            last_rate: None,
            recovered_at: None,

            loss: RecentLoss::default(),
            loses_heavily: false,
            crossed: None,

            overdue_at: None,
            last_sent: None,
            last_ping: Time::ZERO,
            next_train: Time::ZERO,
            last_data: None,
        }
    }

    pub fn set_media_rate(&mut self, bytes_per_second: f64) {
        self.model.bottleneck.media_rate = bytes_per_second;
        self.update_fallback_rate();
    }

    /// The counter of the next envelope.
    pub fn counter(&self) -> u64 {
        self.in_flight.end()
    }

    pub fn packets_in_flight(&self) -> u64 {
        self.in_flight.len()
    }

    pub fn loss(&self) -> f64 {
        self.loss.share()
    }

    pub fn loses_heavily(&self) -> bool {
        self.loses_heavily
    }

    pub fn round_trip(&self) -> Duration {
        self.model.receivers.round_trip().unwrap_or_default()
    }

    pub fn cross_delay(&self) -> Duration {
        self.model.bottleneck.cross_delay()
    }

    pub fn one_way(&self) -> Duration {
        self.round_trip() / 2
    }

    /// In IP bytes a second.
    pub fn rate(&self, now: Time) -> f64 {
        self.model.bottleneck.forecast_rate(now).unwrap_or(MIN_ASSUMED_RATE)
    }

    pub fn is_measured(&self) -> bool {
        self.last_rate.is_some()
    }

    /// Whether it answers, loses no more than this share, and has not stalled for a while.
    pub fn is_sound(&self, now: Time, loss: f64) -> bool {
        !self.is_stalled && self.loss() <= loss && self.recovered_at.is_none_or(|at| now - at > STALL_MEMORY)
    }

    /// The same over a longer time.
    pub fn sustained_rate(&self, now: Time) -> f64 {
        self.model.bottleneck.sustained_rate(now).unwrap_or(self.rate(now))
    }

    pub fn overdue_at(&self) -> Option<Time> {
        self.overdue_at
    }

    /// For how long an acknowledgement has been overdue.
    pub fn silence(&self, now: Time) -> Option<Duration> {
        self.overdue_at.filter(|&overdue_at| overdue_at <= now).map(|overdue_at| now - overdue_at)
    }

    pub fn is_up(&self, now: Time) -> bool {
        self.is_proven && self.silence(now).is_none_or(|silence| silence < DOWN_TIME)
    }

    pub fn has_had_data_since(&self, time: Time) -> bool {
        self.last_data > Some(time)
    }

    /// When all that it has will have left its queue.
    pub fn drained_at(&self) -> Time {
        self.model.bottleneck.drained_at()
    }

    /// When this many further bytes would have arrived. A silence is taken to last as long again.
    pub fn arrival(&self, now: Time, ip_bytes: usize) -> Time {
        let silence = self.silence(now).unwrap_or_default();
        self.model.bottleneck.leaves_at(
            self.drained_at().max(now + silence),
            now,
            ip_bytes as u64,
            Some(self.rate(now)),
        ) + self.one_way()
    }

    /// The numbers in flight, each with its expected arrival.
    pub fn forecast(&self, now: Time) -> impl Iterator<Item = (Option<u64>, Time)> {
        let rate = self.rate(now);
        let (mut leaves, one_way) = (self.model.bottleneck.crossed_at(), self.one_way());
        self.in_flight.range(0..u64::MAX).map(move |(_, packet)| {
            leaves = self.model.bottleneck.leaves_at(leaves, packet.sent, packet.ip_bytes as u64, Some(rate));
            (packet.number, leaves + one_way)
        })
    }

    /// Whether a packet without an envelope may still be on its way.
    pub fn may_bring_bare(&self, now: Time) -> bool {
        self.after_bare
            .is_some_and(|(counter, heard)| self.in_flight.first() <= counter && now - heard < BARE_TIMEOUT)
    }

    /// Anything has come back by it.
    pub fn on_received(&mut self, now: Time, ip_bytes: usize) {
        self.received_bytes += ip_bytes as u64;
        if let Some((_, heard)) = &mut self.after_bare {
            *heard = now;
        }
    }

    pub fn on_bare(&mut self, now: Time, ip_bytes: usize) {
        self.bare_bytes += ip_bytes as u64;
        self.after_bare = Some((self.counter(), self.after_bare.map_or(now, |(_, heard)| heard)));
        self.last_data = Some(now);
    }

    pub fn on_sent(&mut self, now: Time, number: Option<u64>, ip_bytes: usize) {
        if self.in_flight.len() == MAX_SLOTS {
            self.in_flight.pop_front();
        }
        self.model.bottleneck.on_sent(now, ip_bytes);
        self.in_flight.push(InFlight {
            number,
            sent: now,
            ip_bytes,
            offset: self.model.bottleneck.sent_bytes(),
        });
        if self.overdue_at.is_none() {
            self.overdue_at = Some(self.drained_at() + self.round_trip() + ACK_DELAY + PATIENCE);
        }
        self.last_sent = Some(now);
        match number {
            Some(_) => self.last_data = Some(now),
            None => self.last_ping = now,
        }
    }

    /// For a lone path, which gets no acknowledgements.
    pub fn forget_in_flight(&mut self) {
        self.in_flight.restart_at(self.counter());
    }

    /// All IP bytes that have gone either way.
    pub fn total_bytes(&self) -> u64 {
        self.model.bottleneck.sent_bytes() + self.bare_bytes + self.received_bytes
    }

    /// Whether it is time for a train of pings. If so, the next is planned.
    pub fn take_turn_for_train(&mut self, now: Time) -> bool {
        let is_due = now >= self.next_train;
        if is_due {
            self.next_train = now + TRAIN_INTERVAL;
        }
        is_due
    }

    /// When it is next to be pinged: to end a silence, or to keep it open.
    pub fn ping_at(&self) -> Time {
        let Some(last_sent) = self.last_sent else { return Time::ZERO };
        let Some(overdue_at) = self.overdue_at else { return last_sent + KEEPALIVE };
        if self.last_ping < overdue_at {
            return overdue_at;
        }
        let silence = self.last_ping - overdue_at;
        let is_wanted = self.is_proven && self.role != Some(PathRole::Backup);
        let (wait, [least, most]) =
            if is_wanted { (silence / 8, PINGS_IF_WANTED) } else { (silence / 2, PINGS_OTHERWISE) };
        self.last_ping + wait.clamp(least, most)
    }

    /// Takes in an acknowledgement, and tells `on_fate` of each number whether it has arrived. Returns whether it was news.
    pub fn on_ack(
        &mut self,
        now: Time,
        ack: &Ack<'_>,
        latency: Duration,
        mut on_fate: impl FnMut(u64, bool),
    ) -> bool {
        let first = widen32(ack.first, self.counter());
        let arrivals = || (first..self.in_flight.end()).zip(read_steps(ack.stamp, ack.age, ack.steps));
        let newest = arrivals()
            .filter_map(|(counter, arrived)| Some((counter, *self.in_flight.get(counter)?, arrived?)))
            .last();
        let Some((newest, InFlight { sent, .. }, arrived)) = newest else { return false };
        let Some(echo) = Echo::of_packet(now, sent, arrived, ack.stamp) else { return false };
        if let Some(receiver) = self.model.receivers.hear(now, RECEIVER) {
            receiver.empty_trip = self.empty_trip;
        }
        self.model.on_echo(now, RECEIVER.id, echo, !self.cross_delay().is_zero());

        // Those before the first step were in an acknowledgement that is lost, or in an outage.
        while self.in_flight.first() < first {
            if let Some(InFlight { number: Some(number), .. }) = self.in_flight.pop_front() {
                on_fate(number, false);
            }
        }
        for (counter, arrived) in (first..=newest).zip(read_steps(ack.stamp, ack.age, ack.steps)) {
            if counter == self.in_flight.first()
                && let Some(packet) = self.in_flight.pop_front()
            {
                self.on_crossing(now, counter, &packet, arrived);
                if let Some(number) = packet.number {
                    on_fate(number, arrived.is_some());
                }
            }
        }

        self.loses_heavily = self.loss() > HEAVY_LOSS[usize::from(self.loses_heavily)];
        self.last_rate = self.model.bottleneck.delivery_rate(now).or(self.last_rate);
        self.update_fallback_rate();
        self.model.bottleneck.predict(now);
        if self.is_proven && self.silence(now).is_some_and(|silence| silence > latency / 2) {
            self.recovered_at = Some(now);
        }
        self.is_proven |= ack.challenge == 0;
        self.is_stalled = false;
        let one_way = self.one_way();
        let oldest = self.forecast(now).next().map(|(_, arrival)| arrival + one_way);
        self.overdue_at = oldest.map(|acked| acked.max(now) + ACK_DELAY + PATIENCE);
        true
    }

    pub fn status(&self, now: Time) -> PathStatus {
        let is_active = self.has_had_data_since(now.before(ACTIVE_TIME));
        // The primary carries the stream even to a receiver that has no tunnel.
        let is_bare = self.role.is_none() && !self.is_proven && !self.is_stalled;
        let state = if !self.is_up(now) && !is_bare {
            PathState::Down
        } else if self.is_stalled {
            PathState::Stalled
        } else if is_active {
            PathState::Active
        } else {
            PathState::Standby
        };
        PathStatus {
            id: self.id,
            role: self.role,
            state,
            round_trip: self.model.receivers.round_trip(),
            loss: self.loss(),
            delivery_rate: self.model.bottleneck.sustained_rate(now),
            sent_bytes: self.model.bottleneck.sent_bytes() + self.bare_bytes,
            received_bytes: self.received_bytes,
            ..PathStatus::default()
        }
    }

    fn on_crossing(&mut self, now: Time, counter: u64, packet: &InFlight, arrived: Option<u32>) {
        let Some(arrived) = arrived else { return self.loss.on_lost(1) };
        self.loss.on_arrived();
        let crossing = Crossing { sent: packet.sent, offset: packet.offset, receiver: RECEIVER.id, arrived };
        let shows_rate = packet.number.is_some() || packet.ip_bytes > LONE_PING_BYTES;
        let previous = self
            .crossed
            .replace((counter, crossing))
            .filter(|&(before, _)| before + 1 == counter && shows_rate);
        self.model.on_crossing(now, previous.map(|(_, crossing)| crossing), crossing);
    }

    fn update_fallback_rate(&mut self) {
        let assumed = (UNTESTED_ROOM * self.model.bottleneck.media_rate).max(MIN_ASSUMED_RATE);
        self.model.bottleneck.fallback_rate = self.last_rate.or(Some(assumed));
    }
}
