//! Works out the bit rate that fits the path, and when to ask the encoder for it or for a key frame.

use core::time::Duration;

use airmend_media::Importance;

use super::rate_orders::{AMPLE_ROOM, RateOrders};
use crate::config::BitrateRange;
use crate::event::{Event, EventQueue};
use crate::link::model::PathEstimate;
use crate::stream::outbound::history::MediaPacket;
use crate::time::{Time, ms};

/// The media takes no more of the link than lets its largest frame cross within the budget, and within these bounds.
/// Above the upper one, a queue would take too long to drain. Below the lower one, a few late frames after each key
/// frame are the better bargain.
const MIN_UTILISATION: f64 = 0.62;
const MAX_UTILISATION: f64 = 0.8;

/// A backlog of our own is drained within this time, unless that would cut the rate by more than this factor. The camera
/// would be left there for long, as orders are few.
const DRAIN_TIME: f64 = 0.5;
const MOST_FOR_DRAINING: f64 = 1.5;

/// Without a delivery rate, a standing queue cuts the rate to this share of what is sent, as in Google's congestion
/// control (Carlucci et al., "Analysis and Design of the Google Congestion Control for WebRTC").
const DECREASE: f64 = 0.85;

/// The rate rises towards a measured one with this time constant, in seconds. A link that has just dipped may dip again.
const RISE_TIME: f64 = 0.5;

/// Without a measured one, it grows by that paper's share a second.
const BLIND_GROWTH: f64 = 0.08;

/// The camera's rate and its largest frame are measured over this time, which holds a key frame of most cameras.
const PERIOD: Duration = ms(2000);

/// A request for a key frame is repeated after this long, beside the round trip, if none has come.
const KEY_FRAME_RETRY: Duration = ms(300);

/// What the camera has sent in one period.
#[derive(Clone, Copy, Debug, Default)]
struct Period {
    start: Time,
    payload_bytes: f64,
    ip_bytes: f64,
    largest_burst: f64,
    /// The sender's count of added bytes when it began.
    added_before: u64,
}

#[derive(Debug)]
pub(super) struct RateController {
    /// Nothing if the encoder takes no orders.
    orders: Option<RateOrders>,
    period: Option<Period>,
    burst_bytes: f64,
    last_media: Time,
    /// The highest rate that the camera has sent, in bits a second. Its setting may be far higher.
    highest_rate: f64,
    /// The largest frame, as the time that it takes at the stream's mean rate.
    peak_seconds: f64,
    /// The payload's share of all IP bytes on the path, repair included.
    efficiency: f64,
    /// The bits a second that would fit.
    fitting: Option<f64>,
    updated: Time,

    /// When to ask for a key frame, while one is needed.
    key_frame_due: Option<Time>,
}

impl RateController {
    pub fn new(range: Option<BitrateRange>) -> Self {
        Self {
            orders: range.map(RateOrders::new),
            period: None,
            burst_bytes: 0.0,
            last_media: Time::ZERO,
            highest_rate: 0.0,
            // Until they are measured: a key frame of eight others at 30 frames a second, and the headers of full packets.
            peak_seconds: 0.2,
            efficiency: 0.95,
            fitting: None,
            updated: Time::ZERO,

            key_frame_due: None,
        }
    }

    /// The bits a second of media that the path has room for, if anything shows it.
    pub fn fitting_rate(&self) -> Option<f64> {
        self.fitting
    }

    pub fn on_media(&mut self, packet: &MediaPacket<'_>, ip_bytes: usize, added_bytes: u64) {
        let now = packet.at;
        if packet.label.importance == Importance::Key {
            self.key_frame_due = None;
        }
        if packet.label.starts_frame || now - self.last_media > ms(3) {
            self.burst_bytes = 0.0;
        }
        self.last_media = now;
        self.burst_bytes += ip_bytes as f64;

        let fresh = Period { start: now, added_before: added_bytes, ..Period::default() };
        let period = self.period.get_or_insert(fresh);
        if now - period.start >= PERIOD {
            let ended = core::mem::replace(period, fresh);
            self.learn(now, ended, added_bytes);
        }
        let period = self.period.get_or_insert(fresh);
        period.payload_bytes += packet.datagram.bytes.len() as f64;
        period.ip_bytes += ip_bytes as f64;
        period.largest_burst = period.largest_burst.max(self.burst_bytes);
    }

    /// A frame that others depend on will not be decoded.
    pub fn on_reference_lost(&mut self, now: Time) {
        if self.orders.is_some() {
            self.key_frame_due.get_or_insert(now);
        }
    }

    /// Call it whenever media or feedback has come. Without either there is nothing to adapt.
    pub fn update(&mut self, now: Time, path: &PathEstimate, events: &mut EventQueue) {
        let elapsed = (now - core::mem::replace(&mut self.updated, now)).min(ms(100)).as_secs_f64();
        self.fitting = self.fit(now, path, elapsed);
        let order = self.orders.as_mut().and_then(|orders| orders.poll(now, self.fitting, self.highest_rate));
        if let Some(bits_per_second) = order {
            events.push(Event::TargetBitrate { bits_per_second });
        }

        // A key frame behind a backlog would be late itself, and one beyond a policer's rate lost, and so call for the next.
        let has_room = path.queue_ahead(now) < path.latency / 2
            && path.policed_rate.is_none_or(|limit| path.byte_rate < limit);
        if self.key_frame_due.is_some_and(|due| due <= now) && has_room {
            self.key_frame_due = Some(now + KEY_FRAME_RETRY + path.round_trip.unwrap_or_default());
            events.push(Event::KeyFrameWanted);
        }
    }

    fn learn(&mut self, now: Time, period: Period, added_bytes: u64) {
        let seconds = (now - period.start).as_secs_f64();
        self.efficiency =
            period.payload_bytes / (period.ip_bytes + (added_bytes - period.added_before) as f64);

        let rate = 8.0 * period.payload_bytes / seconds;
        self.highest_rate = self.highest_rate.max(rate);
        // While the rate is being steered, a frame from its high end would be compared with the mean.
        if self.orders.as_ref().is_none_or(|orders| orders.has_stood_since(period.start)) {
            self.peak_seconds = period.largest_burst / (period.ip_bytes / seconds);
            if let Some(orders) = &mut self.orders {
                orders.on_measured(rate);
            }
        }
    }

    fn fit(&self, now: Time, path: &PathEstimate, elapsed: f64) -> Option<f64> {
        if path.receivers == 0 {
            return None;
        }
        let (Some(current), Some(sustained)) =
            (path.delivery_rate.or(path.policed_rate), path.sustained_rate)
        else {
            let sending = 8.0 * self.efficiency * path.byte_rate;
            return match self.fitting {
                _ if path.congestion > 0.0 => Some(self.fitting.unwrap_or(f64::MAX).min(DECREASE * sending)),
                Some(fitting) if fitting < AMPLE_ROOM * self.highest_rate => {
                    Some(fitting * (1.0 + BLIND_GROWTH * elapsed))
                }
                _ => None,
            };
        };
        let budget = path.latency.saturating_sub(path.cross_delay).as_secs_f64();
        let utilisation = (budget / self.peak_seconds).clamp(MIN_UTILISATION, MAX_UTILISATION);
        // A key frame's own queue is planned for. Only what lies beyond the budget is a backlog.
        let backlog = path.queue_ahead(now).saturating_sub(path.latency).as_secs_f64();
        let room = 8.0 * self.efficiency * utilisation * current.min(sustained)
            / (1.0 + backlog / DRAIN_TIME).min(MOST_FOR_DRAINING);
        Some(self.fitting.map_or(room, |fitting| room.min(fitting + (room - fitting) * elapsed / RISE_TIME)))
    }
}
