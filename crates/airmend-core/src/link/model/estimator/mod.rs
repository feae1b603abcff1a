//! Merges reports, arrival times, radio counters and queue readings into one estimate.

mod report_interval;

use core::time::Duration;

use super::bottleneck::Crossing;
use super::congestion::Headroom;
use super::delay::{Bounds, Delay, Echo};
use super::estimate::{NO_RESIDUAL_LOSS, PathEstimate, Pooled, Unanswered};
use super::load::Load;
use super::local_queue::LocalQueue;
use super::loss::PeakLoss;
use super::path::PathModel;
use super::policer::{Policer, Totals};
use super::radio::{Radio, RadioSample};
use super::receivers::{Reception, Reporter};
use crate::config::{Format, PathKind, Scheme, SenderConfig};
use crate::model::ramp;
use crate::time::{Time, ms, seconds};
use crate::wire::{Delivery, SessionParams, WaitSetting};

/// The overhead cap always allows this many bytes a second, 64 kbit/s, so that a very slow stream can have repair.
pub(crate) const MIN_OVERHEAD_RATE: f64 = 8000.0;

/// After this many intervals without an answer, the way back counts as dead.
const MISSED_REPORTS: u32 = 5;

/// On a calm link the standing queue stays within CoDel's target (RFC 8289), and no more than this share of packets
/// overflows a queue.
const CALM_QUEUE: Duration = ms(5);
const CALM_OVERFLOW: f64 = 1e-4;

/// Where this share of packets stays lost, hardly a group of pictures is whole, so there is nothing to lose by sending less.
const FAILING_REPAIR: f64 = 0.02;

/// The estimate is worked out again at least this often while anything happens.
const REFRESH: Duration = ms(20);

/// FEC gets no room on a link that carries less than the first of these multiples of the media's rate, and all that it
/// wants from the second on. FEC for 10% loss takes about the difference.
const ROOM: [f64; 2] = [1.05, 1.45];

/// A group's first key frame gets no second chance, and few of its receivers have reported by then. So its loss is taken
/// to be at least this, until one has reported on enough packets to tell 5% from 10%.
const INITIAL_GROUP_LOSS: f64 = 0.08;
const FIRST_PACKETS: u32 = 200;

/// The attempts that a radio makes for a packet where nothing says otherwise: 802.11's long retry limit.
const USUAL_ATTEMPTS: u32 = 4;

/// A group stays overloaded for this long. Measuring it again can take announcements, which make further packets late.
const OVERLOAD_MEMORY: Duration = ms(10_000);

/// An access point holds multicast for its DTIM beacon in a small buffer. If packets wait this much longer than key frames
/// explain, and are lost in runs of this mean length, that buffer overflows, and repair would only push more media out.
const HELD_FOR_BEACON: Duration = ms(50);
const OVERFLOW_BURST: f64 = 8.0;

/// A player that sends NACKs may wait for this long. It is RIST's default, and five times GStreamer's.
const PLAYER_BUFFER: Duration = ms(1000);

#[derive(Debug)]
pub(crate) struct PathEstimator {
    config: SenderConfig,
    model: PathModel,
    peak_loss: PeakLoss,
    policer: Policer,
    /// The IP bytes of the media that has gone on the path.
    media_bytes: u64,
    /// Takes the bottleneck's place while the flow has several paths.
    pooled: Option<Pooled>,
    radio: Radio,
    local_queue: LocalQueue,
    load: Load,
    headroom: Headroom,

    overloaded_until: Time,
    beacon_buffer_full_until: Time,
    estimate: PathEstimate,
    /// Whether `estimate` lacks something that has come in.
    is_stale: bool,
    updated: Time,
}

impl PathEstimator {
    pub fn new(config: &SenderConfig) -> Self {
        let group = config.path == PathKind::Group;
        let player_buffer =
            if config.feedback.is_rtcp(config.format) { PLAYER_BUFFER } else { Duration::ZERO };
        Self {
            config: config.clone(),
            model: PathModel::new(group),
            peak_loss: PeakLoss::default(),
            policer: Policer::default(),
            media_bytes: 0,
            pooled: None,
            radio: Radio::default(),
            local_queue: LocalQueue::default(),
            load: Load::default(),
            headroom: Headroom::new(),

            overloaded_until: Time::ZERO,
            beacon_buffer_full_until: Time::ZERO,
            estimate: PathEstimate {
                latency: config.latency,
                max_wait: config.latency,
                burst: 1.0,
                group,
                player_buffer,
                ..PathEstimate::default()
            },
            is_stale: true,
            updated: Time::ZERO,
        }
    }

    pub fn estimate(&self) -> &PathEstimate {
        &self.estimate
    }

    /// The camera has produced a packet, whether or not it is sent.
    pub fn on_media(&mut self, now: Time, ip_bytes: usize) {
        self.load.on_media(now, ip_bytes, self.estimate.sustained_rate);
        self.estimate.packet_rate = self.load.packet_rate;
        self.estimate.byte_rate = self.load.byte_rate;
        self.model.bottleneck.media_rate = self.load.byte_rate;
        self.estimate.burst_delay = self.load.burst_delay(now, self.estimate.sustained_rate);
    }

    /// A media packet has gone on the path.
    pub fn on_media_sent(&mut self, now: Time, ip_bytes: usize) {
        // A pause in the stream is no silence of the link, so the wait for feedback starts only now.
        if self.estimate.unanswered.is_none() && self.estimate.receivers > 0 {
            let answer_time = self.estimate.round_trip.unwrap_or_default() + self.estimate.cross_delay;
            let overdue_at = now + answer_time + 2 * self.report_interval() + ms(10);
            self.estimate.unanswered = Some(Unanswered { since: now, overdue_at, bytes: 0 });
        }
        self.media_bytes += ip_bytes as u64;
        self.on_sent(now, ip_bytes);
    }

    /// Anything else has gone on the path.
    pub fn on_sent(&mut self, now: Time, ip_bytes: usize) {
        self.model.bottleneck.on_sent(now, ip_bytes);
        self.estimate.sent_bytes = self.model.bottleneck.sent_bytes();
        self.estimate.drained_at = match &mut self.pooled {
            Some(pooled) => {
                let sending_time = seconds(ip_bytes as f64 / pooled.delivery_rate);
                pooled.drained_at = pooled.drained_at.max(now) + sending_time;
                pooled.drained_at
            }
            None => self.model.bottleneck.drained_at(),
        };
        if let Some(unanswered) = &mut self.estimate.unanswered {
            unanswered.bytes = unanswered.bytes.saturating_add(ip_bytes);
        }
    }

    pub fn set_pooled(&mut self, pooled: Option<Pooled>) {
        self.is_stale |= pooled != self.pooled;
        self.pooled = pooled;
    }

    pub fn on_local_drop(&mut self, now: Time) {
        self.local_queue.on_drop(now);
        self.is_stale = true;
    }

    pub fn on_backlog(&mut self, now: Time, packets: f64) {
        self.local_queue.on_backlog(now, packets);
        self.is_stale = true;
    }

    pub fn on_radio(&mut self, now: Time, sample: RadioSample) {
        self.radio.add(now, sample, self.config.attempts);
        self.local_queue.on_radio(now, sample.queue);
        self.is_stale = true;
    }

    /// Takes note of a receiver that has sent a report or a hello. `latency` is its own budget, if it tells that.
    pub fn on_heard(&mut self, now: Time, reporter: Reporter, latency: Option<Duration>) {
        if let Some(receiver) = self.model.receivers.hear(now, reporter) {
            receiver.latency = latency;
        }
        self.on_answered(now);
        self.is_stale = true;
    }

    /// A receiver has answered the flow's first media packet. That is the only round trip that is sure to meet no queue,
    /// as a stream starts with a key frame.
    pub fn on_first_answer(&mut self, now: Time, receiver: u32) {
        let since_first_media = self.load.first_media.map(|first| now - first);
        if let Some(receiver) = self.model.receivers.get_mut(receiver) {
            receiver.empty_trip = receiver.empty_trip.or(since_first_media);
        }
    }

    pub fn on_echo(&mut self, now: Time, receiver: u32, echo: Echo) {
        let has_room = match self.estimate.sustained_rate {
            Some(rate) => rate > ROOM[1] * self.load.byte_rate,
            None => self.estimate.congestion_loss < 0.01 || self.estimate.cross_delay > Duration::ZERO,
        };
        self.model.on_echo(now, receiver, echo, has_room);
    }

    pub fn on_delivery(&mut self, now: Time, receiver: u32, delivery: &Delivery) {
        let Some(receiver) = self.model.receivers.get_mut(receiver) else { return };
        (receiver.wait, receiver.reordering) = (Some(delivery.wait), delivery.reordering);
        receiver.large = Some(delivery.large);
        let path = &self.estimate;
        // A policer's drops are no failures of the radio.
        let is_radio_failing =
            self.radio.loss(now).is_some_and(|radio| radio.failures > path.measured_loss / 2.0);
        if path.group || path.queue_delay > path.cross_delay + path.latency / 2 || is_radio_failing {
            return self.policer.on_other_trouble();
        }
        let sent = self.model.bottleneck.sent_bytes();
        let is_repair_failing = path.residual_loss > FAILING_REPAIR;
        self.policer.on_report(Totals {
            at: now,
            media: self.media_bytes,
            sent,
            delivered: delivery.bytes,
            is_repair_failing,
        });
    }

    pub fn on_bounds(&mut self, now: Time, receiver: u32, bounds: Bounds) {
        self.model.on_bounds(now, receiver, bounds, !self.estimate.may_be_overflowing());
        self.is_stale = true;
    }

    pub fn on_reception(&mut self, now: Time, receiver: u32, reception: Reception) {
        let receivers = self.model.receivers.len() as f64;
        let Some(receiver) = self.model.receivers.get_mut(receiver) else { return };
        let Reception { mut counts, longer_runs } = reception;
        self.estimate.residual_packets += counts.residual / receivers;

        receiver.reported_packets += counts.expected;
        receiver.segments.add(counts, longer_runs);
        self.local_queue.discount_drops(now, &mut counts);
        receiver.total_loss.add(now, counts);
        if !receiver.reporter.is_agent {
            self.peak_loss.add(now, counts);
        }

        // Other traffic keeps a queue near its top for good, and what that drops is ours to repair like any loss.
        let is_own_overflow =
            receiver.delay.as_ref().is_some_and(Delay::is_nearly_full) && !self.estimate.is_shared();
        if !is_own_overflow {
            let in_half_a_budget = self.load.packet_rate * self.estimate.latency.as_secs_f64() / 2.0;
            receiver.loss.add(now, counts.without_outage(in_half_a_budget, receiver.loss.burst()));
        }
        self.is_stale = true;
    }

    /// Takes in a media packet's arrival time, and that of the packet before it if that arrived too.
    pub fn on_crossing(&mut self, now: Time, previous: Option<Crossing>, packet: Crossing) {
        self.model.on_crossing(now, previous, packet);
        self.is_stale = true;
    }

    pub fn knows(&mut self, receiver: u32) -> bool {
        self.model.receivers.get_mut(receiver).is_some()
    }

    /// Takes note of feedback other than a report. Returns whether it is from a receiver that is worth answering.
    pub fn accept_feedback(&mut self, now: Time, receiver: u32) -> bool {
        if self.knows(receiver) {
            self.on_answered(now);
        }
        self.model.receivers.is_served(receiver)
    }

    /// Brings the estimate up to date.
    pub fn update(&mut self, now: Time) {
        if !(self.model.receivers.expire(now) || self.is_stale || now - self.updated > REFRESH) {
            return;
        }
        if self.is_stale {
            self.model.bottleneck.predict(now);
        }
        self.is_stale = false;
        self.updated = now;
        self.model.receivers.choose_served();
        self.update_session(now);
        self.update_loss(now);
        self.update_queue(now);
        let path = &self.estimate;
        if path.group && !path.is_starting && path.burst_delay > path.repair_span() {
            self.overloaded_until = now + OVERLOAD_MEMORY;
        }
        self.estimate.is_overloaded = now < self.overloaded_until;
        self.estimate.is_calm = self.is_calm();
    }

    /// The session's parameters, as far as they do not depend on the policy.
    pub fn params(&self) -> SessionParams {
        SessionParams {
            heard: self.model.receivers.newest().map_or(0, |receiver| receiver.reporter.id),
            latency: self.estimate.latency,
            round_trip: self.estimate.round_trip.unwrap_or_default(),
            report_interval: self.report_interval(),
            group: self.estimate.group,
            wants_arrivals: true,
            ..SessionParams::default()
        }
    }

    fn is_measured(&self) -> bool {
        self.model.receivers.delays().any(Delay::is_settled)
    }

    fn on_answered(&mut self, now: Time) {
        if self.estimate.is_silent(now) {
            self.policer.on_other_trouble();
        }
        self.estimate.unanswered = None;
    }

    /// The papers' policies, shedding and the encoder's control all steer by the queue, and must see it start. Further paths
    /// hide the first one's troubles.
    fn is_calm(&self) -> bool {
        let path = &self.estimate;
        let steers_by_queue = self.config.policy != Scheme::Auto || self.config.adapts_media();
        let is_lone_path = !path.group && self.config.further_paths.is_empty();

        let has_room = path.headroom >= 1.0 && path.standing_delay < CALM_QUEUE && !path.is_shared();
        let is_steady = path.congestion_loss < CALM_OVERFLOW && path.residual_loss < NO_RESIDUAL_LOSS;
        !steers_by_queue && is_lone_path && self.is_measured() && has_room && is_steady
    }

    fn update_session(&mut self, now: Time) {
        let usual_silence = MISSED_REPORTS * self.usual_report_interval();
        let path = &mut self.estimate;
        path.receivers = self.model.receivers.len();
        path.protecting = self.config.format != Format::Rist
            && (self.config.assume_loss.is_some() || self.model.receivers.has_agent());
        path.is_starting =
            path.group && self.load.first_media.is_some_and(|first| now - first < self.config.latency);
        let own = self.config.wait();
        let waits = self.model.receivers.served().filter_map(|receiver| receiver.wait);
        let wait = waits.reduce(WaitSetting::agree).map(|theirs| theirs.agree(own));
        // A budget that one end was given beats the other's default, as far as any wait that was given allows.
        let given = self
            .model
            .receivers
            .served()
            .filter(|receiver| receiver.wait.is_none_or(|wait| !wait.has_default_latency));
        let given = given
            .filter_map(|receiver| receiver.latency)
            .chain((!own.has_default_latency).then_some(self.config.latency));
        let bound = wait.unwrap_or(own).given.unwrap_or(Duration::MAX);
        path.latency = given.min().unwrap_or(self.config.latency).min(bound);
        // A late answer to one member of a group would take the slow airtime that the others need to be on time.
        path.max_wait =
            wait.filter(|_| !path.group).map_or(path.latency, WaitSetting::duration).max(path.latency);
        path.declares_video = wait.is_some_and(|wait| wait.declares_video);
        path.reordering =
            self.model.receivers.served().map(|receiver| receiver.reordering).max().unwrap_or_default();
        path.misses_fragments = self.model.receivers.miss_fragments();
        path.has_relay = self.model.receivers.has_relay();
        path.round_trip = self.model.receivers.round_trip();
        path.empty_trip = self.model.receivers.newest().and_then(|receiver| receiver.empty_trip);

        path.capped_rate = (self.config.max_overhead * path.byte_rate).max(MIN_OVERHEAD_RATE);
        if path.receivers == 0 {
            path.unanswered = None;
        }
        // While the receiver would still wait, a silence is most likely a stall or an outage.
        let patience = usual_silence.max(path.max_wait) + path.round_trip.unwrap_or_default();
        path.return_path =
            path.receivers > 0 && path.unanswered.is_none_or(|media| now - media.since < patience);
    }

    fn update_loss(&mut self, now: Time) {
        let worst = self.model.receivers.served().max_by(|a, b| a.loss.loss().total_cmp(&b.loss.loss()));
        let is_guessing = self.estimate.is_starting
            || self.estimate.group && self.model.receivers.has_seen_fewer_than(FIRST_PACKETS);
        let assumed = self.config.assume_loss.unwrap_or(0.0);
        let radio = self.radio.loss(now);
        // A driver's counters may miss losses, so reports can raise the estimate. A known limit on attempts means
        // a simulated radio, whose counters are whole.
        let trusts_radio = self.config.attempts.is_some() && radio.is_some();
        let reported = if trusts_radio { 0.0 } else { self.model.receivers.planned_loss() };
        let counted = radio.map_or(0.0, |radio| radio.failures).max(reported);

        let path = &mut self.estimate;
        path.measured_loss = radio.map_or(0.0, |radio| radio.foreseen).max(reported);
        path.loss = path.measured_loss.max(assumed).max(if is_guessing { INITIAL_GROUP_LOSS } else { 0.0 });
        path.is_loss_guessed =
            radio.is_none() && assumed == 0.0 && worst.is_none_or(|receiver| !receiver.loss.has_seen_loss);
        path.failure_loss = counted.max(assumed);
        path.congestion_loss = (worst.map_or(0.0, |receiver| receiver.total_loss.loss()) - counted).max(0.0);
        path.residual_loss = worst.map_or(0.0, |receiver| receiver.total_loss.residual());
        path.worst_loss = self.model.receivers.worst_loss().max(assumed);
        path.burst = worst.map_or(1.0, |receiver| receiver.loss.burst()).max(self.config.assume_burst);
        path.segment = worst.and_then(|receiver| receiver.segments.latest);
        path.peak_loss = self.peak_loss.share(now);
        path.attempt_loss = radio.map(|radio| radio.per_attempt);
        path.retries = radio.map_or_else(|| implied_retries(path.loss), |radio| radio.retries);
    }

    fn update_queue(&mut self, now: Time) {
        // A queue on the shared path delays every receiver, so the least delay is the one that counts.
        let delays =
            self.model.receivers.delays().map(Delay::queue).min_by(|a, b| a.brief.total_cmp(&b.brief));
        let delays = delays.unwrap_or_default();
        let path = &mut self.estimate;
        path.queue_delay = seconds(delays.brief);
        path.standing_delay = seconds(delays.lasting.min(delays.brief));
        path.peak_delay = seconds(delays.peak);
        path.cross_delay = self.model.bottleneck.cross_delay();
        path.delivery_rate = self.model.bottleneck.delivery_rate(now);
        path.sustained_rate = self.model.bottleneck.sustained_rate(now);
        path.drained_at = self.model.bottleneck.drained_at();

        if let Some(pooled) = self.pooled {
            path.delivery_rate = Some(pooled.delivery_rate);
            path.sustained_rate = Some(pooled.sustained_rate);
            path.cross_delay = pooled.cross_delay;
            path.drained_at = pooled.drained_at;
        }
        path.burst_delay = self.load.burst_delay(now, path.sustained_rate);
        path.policed_rate = self.policer.rate(now);
        if let Some(limit) = path.policed_rate {
            path.sustained_rate = Some(path.sustained_rate.map_or(limit, |rate| rate.min(limit)));
        }
        path.latest_delay =
            if path.is_shared() { self.model.bottleneck.latest_delay() } else { Duration::ZERO };
        self.estimate.queue = self.queued_packets(now);

        let path = &self.estimate;
        let is_held = path.group && path.peak_delay > 2 * path.burst_delay + HELD_FOR_BEACON;
        if is_held && path.burst > OVERFLOW_BURST.max(self.config.assume_burst) {
            self.beacon_buffer_full_until = now + OVERLOAD_MEMORY;
        }
        let local = if now < self.beacon_buffer_full_until { 1.0 } else { self.local_congestion(now) };
        let path = &mut self.estimate;
        // What outages take has to cross again, if the stream is to be whole.
        let supply = path
            .sustained_rate
            .filter(|_| path.byte_rate > 0.0)
            .map(|rate| rate * (1.0 - path.congestion_loss));
        let shortage = supply.map_or(0.0, |supply| 1.0 - ramp(supply / path.byte_rate, ROOM[0], ROOM[1]));
        path.congestion = shortage.max(local);
        path.headroom = self.headroom.update(now, path.congestion);
    }

    /// How full this host's own queues are, from 0 to 1, unless other traffic is known to fill them.
    fn local_congestion(&self, now: Time) -> f64 {
        if self.local_queue.is_overflowing(now) && !self.estimate.is_shared() {
            1.0
        } else if self.estimate.delivery_rate.is_some() || self.estimate.is_shared() {
            // The delivery rate tells more, since a key frame or a stall also fills the queue for a while.
            0.0
        } else {
            ramp(self.local_queue.standing(now), self.config.queue_low as f64, self.config.queue_high as f64)
        }
    }

    fn queued_packets(&self, now: Time) -> f64 {
        let path = &self.estimate;
        let full = self.config.queue_high as f64;
        // Little's law, except that a delay of the whole budget is a full queue however slow the stream is.
        let implied =
            path.queue_delay.as_secs_f64() * path.packet_rate.max(full / path.latency.as_secs_f64());
        let queued =
            self.local_queue.radio(now).unwrap_or(implied).max(self.local_queue.backlog(now).unwrap_or(0.0));
        if self.local_queue.is_overflowing(now) { queued.max(full) } else { queued }
    }
}

/// The retries for each packet that would leave this loss.
fn implied_retries(loss: f64) -> f64 {
    let attempt_loss = libm::pow(loss, 1.0 / f64::from(USUAL_ATTEMPTS));
    (1..USUAL_ATTEMPTS).fold(0.0, |retries, _| attempt_loss * (1.0 + retries))
}
