//! Merges reports, radio counters and queue readings into the estimate that policies see.

use core::time::Duration;

use super::congestion::{Extremes, Headroom, QueueDelays};
use super::delay::Delay;
use super::estimate::PathEstimate;
use super::radio::{Radio, RadioSample};
use super::receivers::{Receivers, RemoteReceiver};
use crate::config::{PathKind, SenderConfig};
use crate::model::ramp;
use crate::time::{Time, ms};
use crate::wire::{Header, Report, SessionParams};

/// The overhead cap always allows this many bytes a second, 64 kbit/s, so that a very slow stream can have repair.
pub(crate) const MIN_OVERHEAD_RATE: f64 = 8000.0;

const REPORT_INTERVAL: Duration = ms(100);

/// Each further member of a group lengthens the interval between reports by this much.
const REPORT_SPACING: Duration = ms(12);

/// Reports must still come several times within the silence that ends a receiver.
const LONGEST_REPORT_INTERVAL: Duration = ms(3000);

/// A queue reading or a local drop counts for this long.
const READING_LIFE: Duration = ms(300);

/// A receiver that loses three times its group's mean would take more than a fair share of the repair.
/// The limit stays within these bounds.
const HOPELESS_LOSS: [f64; 2] = [0.2, 0.45];

#[derive(Debug)]
pub(crate) struct PathEstimator {
    config: SenderConfig,
    peers: Receivers,
    radio: Radio,
    estimate: PathEstimate,
    /// Whether `estimate` lacks something that has come in.
    stale: bool,
    updated: Time,
    first_source: Option<Time>,
    /// Media packets and their bytes since `counting_since`.
    counted: (f64, f64),
    counting_since: Time,
    /// The first media packet after the latest feedback. A pause in the stream is not a dead return path.
    unanswered_since: Option<Time>,
    radio_queue: Option<(Time, f64)>,
    backlog: Option<(Time, f64)>,
    queue_readings: Extremes,
    headroom: Headroom,
    /// A receiver of a group that loses this much or more is not served.
    hopeless: f64,
    dropped_at: Option<Time>,
    /// Local drops that reports have yet to show as loss.
    local_drops: f64,
}

impl PathEstimator {
    pub fn new(config: &SenderConfig) -> Self {
        Self {
            config: config.clone(),
            peers: Receivers::default(),
            radio: Radio::default(),
            estimate: PathEstimate {
                latency: config.latency,
                burst: 1.0,
                group: config.path == PathKind::Group,
                ..PathEstimate::default()
            },
            stale: true,
            updated: Time::ZERO,
            first_source: None,
            counted: (0.0, 0.0),
            counting_since: Time::ZERO,
            unanswered_since: None,
            radio_queue: None,
            backlog: None,
            queue_readings: Extremes::default(),
            headroom: Headroom::new(),
            hopeless: f64::MAX,
            dropped_at: None,
            local_drops: 0.0,
        }
    }

    pub fn estimate(&self) -> &PathEstimate {
        &self.estimate
    }

    pub fn on_media(&mut self, now: Time, ip_bytes: usize) {
        if self.first_source.is_none() {
            (self.first_source, self.counting_since) = (Some(now), now);
        }
        let span = (now - self.counting_since).as_secs_f64();
        if span >= 0.5 {
            let PathEstimate { packet_rate, byte_rate, .. } = &mut self.estimate;
            let weight = if *packet_rate == 0.0 { 1.0 } else { 0.3 };
            *packet_rate += (self.counted.0 / span - *packet_rate) * weight;
            *byte_rate += (self.counted.1 / span - *byte_rate) * weight;
            (self.counted, self.counting_since) = ((0.0, 0.0), now);
        }
        self.counted = (self.counted.0 + 1.0, self.counted.1 + ip_bytes as f64);
        self.unanswered_since.get_or_insert(now);
    }

    pub fn on_local_drop(&mut self, now: Time) {
        self.local_drops =
            if is_recent(self.dropped_at, now, ms(2000)) { self.local_drops + 1.0 } else { 1.0 };
        self.dropped_at = Some(now);
        self.stale = true;
    }

    pub fn on_backlog(&mut self, now: Time, packets: f64) {
        self.backlog = Some((now, packets));
        self.note_reading(now);
        self.stale = true;
    }

    pub fn on_radio(&mut self, now: Time, sample: RadioSample) {
        self.radio.add(now, sample, self.config.attempts);
        self.radio_queue = sample.queue.map(|packets| (now, packets));
        self.note_reading(now);
        self.stale = true;
    }

    /// `met` says that the report's echo is of this sender's own clock.
    pub fn on_report(&mut self, now: Time, header: &Header, report: &Report, met: bool) {
        let Some(peer) = self.peers.admit(now, header, report, self.estimate.group) else { return };
        let mut news = peer.news_in(report);
        let [runs, earlier_runs] = [report, &peer.report].map(|report| report.longer_runs);
        let new_runs = runs
            .zip(earlier_runs)
            .map(|(runs, earlier)| core::array::from_fn(|run| runs[run].wrapping_sub(earlier[run])));
        peer.segments.add(news, new_runs.unwrap_or_default());
        peer.report = *report;
        if met {
            Delay::update(
                &mut peer.delay,
                now,
                header.stamp,
                report,
                peer.empty_trip,
                peer.total_loss.loss() > 0.01,
            );
        } else if header.counter <= 3 && peer.empty_trip.is_none() {
            // A stream starts with a key frame, so the first packet that we can time already waits behind that.
            peer.empty_trip = self.first_source.map(|first| now - first);
        }
        if is_recent(self.dropped_at, now, ms(2000)) {
            let own_doing = news.lost.min(self.local_drops);
            self.local_drops -= own_doing;
            news.lost -= own_doing;
            (news.bursts, news.residual) = (news.bursts.min(news.lost), news.residual.min(news.lost));
        }
        peer.total_loss.add(now, news);
        if !peer.delay.as_ref().is_some_and(Delay::is_brimming) {
            peer.loss.add(now, news);
        }
        self.unanswered_since = None;
        self.stale = true;
    }

    /// With a key, whether a packet is no copy of an earlier one from a receiver that we know.
    pub fn is_fresh(&mut self, header: &Header) -> bool {
        self.peers
            .all
            .iter_mut()
            .rfind(|peer| peer.session == header.session)
            .is_none_or(|peer| peer.counters.admit(header.counter))
    }

    /// Whether a request comes from a receiver that is worth answering.
    pub fn on_nack(&mut self, header: &Header) -> bool {
        let Some(peer) = self.peers.all.iter().rfind(|peer| peer.session == header.session) else {
            return false;
        };
        self.unanswered_since = None;
        peer.loss.loss() < self.hopeless
    }

    /// Brings the estimate up to date.
    pub fn update(&mut self, now: Time) {
        if !(self.peers.expire(now) || self.stale || now - self.updated > ms(20)) {
            return;
        }
        (self.stale, self.updated) = (false, now);
        if self.estimate.group {
            let mean = self.peers.all.iter().map(|peer| peer.loss.loss()).sum::<f64>()
                / self.peers.all.len().max(1) as f64;
            self.hopeless = (3.0 * mean).clamp(HOPELESS_LOSS[0], HOPELESS_LOSS[1]);
        }
        let served = || self.peers.all.iter().filter(|peer| peer.loss.loss() < self.hopeless);
        let worst = served().max_by(|a, b| a.loss.loss().total_cmp(&b.loss.loss()));
        let delays = || served().filter_map(|peer: &RemoteReceiver| peer.delay.as_ref());
        let round_trip = delays().map(Delay::round_trip).max();
        // A queue on the shared path delays every receiver, so the least delay is the one that counts.
        let queue = delays().map(Delay::queue).min_by(|a, b| a.brief.total_cmp(&b.brief)).unwrap_or_default();
        let latency = served().map(|peer| peer.report.latency).fold(self.config.latency, Duration::min);

        let radio = self.radio.loss(now);
        let (reported, assumed) =
            (worst.map_or(0.0, |peer| peer.loss.loss()), self.config.assume_loss.unwrap_or(0.0));
        // A driver's counters may miss losses, so reports can raise the estimate. A known limit on attempts means
        // a simulated radio, whose counters are whole.
        let floor = if self.config.attempts.is_some() && radio.is_some() { 0.0 } else { reported };
        let measured_loss = radio.map_or(0.0, |radio| radio.foreseen).max(floor);
        let total = worst.map_or(0.0, |peer| peer.total_loss.loss());
        let implied_attempt_loss = libm::pow(measured_loss.max(assumed), 0.25);
        let patience = 4 * self.report_interval() / self.peers.all.len().max(1) as u32 + ms(100);
        let answered =
            self.unanswered_since.is_none_or(|since| now - since < patience + round_trip.unwrap_or_default());
        let [queue_delay, standing_delay, peak_delay] =
            [queue.brief, queue.lasting.min(queue.brief), queue.peak].map(Duration::from_secs_f64);
        let congestion = self.congestion(now, &queue, latency);
        self.estimate = PathEstimate {
            protecting: self.config.assume_loss.is_some() || !self.peers.all.is_empty(),
            receivers: self.peers.all.len(),
            return_path: answered && !self.peers.all.is_empty(),
            latency,
            loss: measured_loss.max(assumed),
            measured_loss,
            failure_loss: radio.map_or(0.0, |radio| radio.failures).max(floor).max(assumed),
            burst: worst.map_or(1.0, |peer| peer.loss.burst()).max(self.config.assume_burst),
            residual_loss: worst.map_or(0.0, |peer| peer.total_loss.residual()),
            attempt_loss: radio.map(|radio| radio.per_attempt),
            queue: self.queue(now, queue_delay, latency),
            capped_rate: (self.config.max_overhead * self.estimate.byte_rate).max(MIN_OVERHEAD_RATE),
            queue_delay,
            standing_delay,
            peak_delay,
            congestion,
            headroom: self.headroom.update(now, congestion),
            congestion_loss: (total - radio.map_or(0.0, |radio| radio.failures).max(floor)).max(0.0),
            worst_loss: self.peers.all.iter().map(|peer| peer.loss.loss()).fold(assumed, f64::max),
            retries: radio.map_or_else(
                || (0..3).fold(0.0, |sum, _| implied_attempt_loss * (1.0 + sum)),
                |radio| radio.retries,
            ),
            segment: worst.and_then(|peer| peer.segments.latest),
            round_trip,
            ..self.estimate
        };
    }

    /// The params as far as they do not depend on the policy.
    pub fn params(&self) -> SessionParams {
        SessionParams {
            heard: self.peers.all.last().map_or(0, |peer| peer.session),
            latency: self.estimate.latency,
            round_trip: self.estimate.round_trip.unwrap_or_default(),
            report_interval: self.report_interval(),
            group: self.estimate.group,
            ..SessionParams::default()
        }
    }

    fn report_interval(&self) -> Duration {
        (REPORT_SPACING * self.peers.all.len() as u32).clamp(REPORT_INTERVAL, LONGEST_REPORT_INTERVAL)
    }

    /// The longer of the queues that can be read directly.
    fn reading(&self, now: Time) -> Option<f64> {
        recent(self.radio_queue, now).into_iter().chain(recent(self.backlog, now)).reduce(f64::max)
    }

    fn note_reading(&mut self, now: Time) {
        self.reading(now).into_iter().for_each(|packets| self.queue_readings.add(now, ms(100), packets));
    }

    fn congestion(&self, now: Time, delays: &QueueDelays, latency: Duration) -> f64 {
        let standing = self.reading(now).map_or(0.0, |_| self.queue_readings.least());
        let overflowing = if is_recent(self.dropped_at, now, READING_LIFE) { 1.0 } else { 0.0 };
        delays
            .congestion(latency)
            .max(ramp(standing, self.config.queue_low as f64, self.config.queue_high as f64))
            .max(overflowing)
    }

    fn queue(&self, now: Time, delay: Duration, latency: Duration) -> f64 {
        let full = self.config.queue_high as f64;
        // Little's law, except that a delay of the whole budget is a full queue however slow the stream is.
        let implied = delay.as_secs_f64() * self.estimate.packet_rate.max(full / latency.as_secs_f64());
        let overflowing = if is_recent(self.dropped_at, now, READING_LIFE) { full } else { 0.0 };
        recent(self.radio_queue, now)
            .unwrap_or(implied)
            .max(recent(self.backlog, now).unwrap_or(0.0))
            .max(overflowing)
    }
}

fn is_recent(event: Option<Time>, now: Time, span: Duration) -> bool {
    event.is_some_and(|at| now - at < span)
}

fn recent(reading: Option<(Time, f64)>, now: Time) -> Option<f64> {
    reading.filter(|&(at, _)| now - at < READING_LIFE).map(|(_, packets)| packets)
}
