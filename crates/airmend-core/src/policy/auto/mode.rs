//! Turns the path's estimate into a balance between asking and sending in advance, and sizes repair.

use core::time::Duration;

use airmend_media::Importance;
use libm::{log, sqrt};

use crate::path::PathEstimate;
use crate::policy::interface::{CLEAN_LOSS, PolicyContext};
use crate::time::ms;
use crate::wire::SessionParams;

/// What a round trip is taken to be until it has been measured.
const FIRST_ROUND_TRIP: Duration = ms(10);

/// Beside the round trip, a round takes this long to notice a loss and to act on it.
const REACTION: Duration = ms(2);

/// Requests, and probes, are repeated until the chance that all are lost is this small.
const ALL_LOST: f64 = 1e-4;

/// How many standard deviations of loss repair in advance covers, when nothing backs it up.
const CERTAINTY: f64 = 3.3;

/// With less room than this, not even a key frame is repaired.
const LEAST_HEADROOM: f64 = 0.05;

/// A group of this size may always nack.
const FEW: usize = 3;

/// How the flow is best served at the moment.
#[derive(Clone, Copy, Debug)]
pub(in crate::policy) struct RecoveryMode {
    pub round_trip: Duration,
    /// Whether a request could be answered within the budget.
    pub asks: bool,
    /// The standard deviations of loss to cover in advance. Zero sends nothing in advance.
    pub certainty: f64,
}

impl RecoveryMode {
    pub fn of(path: &PathEstimate) -> Self {
        let round_trip = path.round_trip.unwrap_or(FIRST_ROUND_TRIP.min(path.latency / 4));
        let rounds = path.latency.as_secs_f64() / (round_trip + REACTION).as_secs_f64();
        // A lone round needs so much margin that it saves nothing. A burst can take a whole round with it.
        let rounds_needed = if path.group { 3.0 } else { (1.9 + 0.5 * (path.burst - 1.5)).clamp(1.9, 2.6) };
        // Where a key frame holds the air for long, a crowd's requests would collide with it, and their answers wait behind it.
        let is_crowded = path.group && path.receivers > FEW && path.peak_delay > path.latency / 3;
        let asks = path.return_path && rounds >= rounds_needed && !is_crowded;
        let certainty = match (asks, path.group) {
            _ if path.loss < CLEAN_LOSS => 0.0,
            (false, _) => CERTAINTY,
            // The more receivers, the fewer of them can afford to nack.
            (true, true) => (0.55 * log(path.receivers as f64)).min(CERTAINTY),
            (true, false) => 0.0,
        };
        Self { round_trip, asks, certainty }
    }

    /// A slow stream must not spend its cap on asking. Tries go on for about a round trip after each frame.
    fn affordable_tries(self, path: &PathEstimate) -> f64 {
        const SHARE: f64 = 0.15;
        const BYTES_PER_TRY: f64 = 140.0;
        const FRAMES_PER_SECOND: f64 = 30.0;
        let busy = (FRAMES_PER_SECOND * self.round_trip.as_secs_f64()).clamp(0.01, 1.0);
        let span = path.latency.saturating_sub(self.round_trip).as_secs_f64() / 2.0;
        if path.byte_rate == 0.0 {
            f64::MAX
        } else {
            SHARE * path.byte_rate.min(path.capped_rate) / BYTES_PER_TRY * span / busy
        }
    }

    /// Fills in how receivers may nack.
    pub fn session_params(self, params: SessionParams, path: &PathEstimate) -> SessionParams {
        // In a burst, each further packet is lost with this chance.
        let stays_lost = path.loss.max(1.0 - 1.0 / path.burst).clamp(0.01, 0.99);
        let tries = (1.0 + log(ALL_LOST / path.loss.max(ALL_LOST)) / log(stays_lost)).clamp(3.0, 32.0);
        // Where repair is failing, the losses are more clumped than the sparse media packets show.
        let tries = if path.residual_loss > ALL_LOST { (2.0 * tries).min(32.0) } else { tries };
        let tries = tries.min(self.affordable_tries(path));
        if path.headroom < LEAST_HEADROOM {
            // Nothing will be repaired, so waiting behind a gap would only add to the queue's own delay.
            return SessionParams { latency: (path.latency / 4).max(path.latency.min(ms(10))), ..params };
        }
        let waits_for_advance = if path.group { self.certainty / CERTAINTY } else { 0.0 };
        let spare = path.latency.saturating_sub(2 * self.round_trip);
        SessionParams {
            nack_tries: if self.asks { (tries * path.headroom).max(3.0) as u8 } else { 0 },
            nack_delay: spare.mul_f64(0.6 * waits_for_advance),
            nack_jitter: if path.receivers > 1 { spare / 10 } else { Duration::ZERO },
            ..params
        }
    }
}

/// The symbols to add to `media packets` packets so that losses up to `certainty` standard deviations are covered.
pub(super) fn margin(sources: f64, loss: f64, burst: f64, certainty: f64) -> f64 {
    let loss = loss.min(0.7);
    // In Gilbert's model the variance of the losses grows by (1 + r) / (1 − r), for a correlation r.
    let clumping = (2.0 * burst * (1.0 - loss) - 1.0).max(1.0);
    // The symbols can be lost too, so iterate. The last term is the Cornish-Fisher correction for the long tail.
    (0..4).fold(sources * loss / (1.0 - loss), |symbols, _| {
        let mean = (sources + symbols) * loss;
        let tail =
            (certainty * certainty - 1.0).max(0.0) / 6.0 * sqrt(clumping) * mean / (mean + 0.05 * clumping);
        mean + certainty * sqrt(mean * (1.0 - loss) * clumping) + 0.9 * tail
    })
}

/// Whether a frame of this importance gets repair, given the queue and what is left under the cap.
pub(super) fn deserves(context: &PolicyContext<'_>, importance: Importance) -> bool {
    let (least_headroom, least_reserve) = match importance {
        Importance::Key => (LEAST_HEADROOM, 0.0),
        Importance::Reference => (0.25, 0.15),
        Importance::Disposable => (0.75, 0.5),
    };
    context.path.headroom >= least_headroom && context.reserve >= least_reserve
}

/// Whether there is room for packets that only speed repair up.
pub(super) fn can_chat(context: &PolicyContext<'_>) -> bool {
    context.path.headroom > 0.75 && context.reserve > 0.3
}

/// How much longer repair for a media packet that left at this age can wait and still arrive in time.
pub(super) fn time_left(path: &PathEstimate, age: Duration) -> Option<Duration> {
    path.latency.checked_sub(age + path.standing_delay)
}
