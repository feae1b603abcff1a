//! Turns the path's estimate into a balance between retransmission and FEC.

use core::time::Duration;

use libm::log;

use super::precedence::NO_ROOM;
use crate::link::model::{CLEAN_LOSS, NO_RESIDUAL_LOSS, PathEstimate};
use crate::time::ms;
use crate::wire::SessionParams;

/// What a round trip is taken to be until it has been measured: a busy Wi-Fi hop.
const INITIAL_ROUND_TRIP: Duration = ms(10);

/// Beside the round trip, a round takes this long: the pause that shows a loss, and both agents' wake-ups.
pub(super) const REACTION: Duration = ms(2);

/// NACKs and probes are repeated until the chance that all are lost is this small. At 5% loss and 4 Mbit/s that is
/// one frame in eight minutes.
const ALL_LOST: f64 = 1e-4;

/// The bounds on those repeats. More than 32 would not fit a 30 ms budget at their least spacing.
const MIN_TRIES: f64 = 3.0;
const MAX_TRIES: f64 = 32.0;

/// How many standard deviations of loss FEC covers when no answer can be in time. One window in 2000 fails, which keeps
/// 99% of the frames of a one-second group of pictures.
const CERTAINTY_ALONE: f64 = 3.3;

/// The same when a retransmission can still follow, with no round to spare. One window in 40 fails, and costs a frame or two.
const CERTAINTY_BACKED: f64 = 2.0;

/// The rounds that make FEC needless. A lone round needs so much margin that it saves nothing, and a burst can take a
/// whole round with it. In a group, each round must succeed at every receiver.
const ROUNDS_FOR_SINGLE_LOSSES: f64 = 1.9;
const ROUNDS_FOR_BURSTS: f64 = 2.6;
const ROUNDS_FOR_GROUP: f64 = 3.0;

/// Below this mean burst and this loss, and with nothing staying lost, losses are single. A loss may then go unnoticed
/// for a while, if that leaves this many rounds.
const SINGLE_BURST: f64 = 1.5;
const SINGLE_LOSS: f64 = 0.08;
const SPARE_ROUNDS: u32 = 5;

/// Beyond this loss, so many rounds fail that none can be spared.
const HEAVY_LOSS: f64 = 0.22;

/// A group of this size may always send NACKs.
const SMALL_GROUP: usize = 3;

/// How the flow is best served at the moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RecoveryMode {
    /// The time from a NACK to its answer, behind the queue that other traffic keeps standing.
    pub round_trip: Duration,
    /// Whether a NACK could be answered while the receiver still waits.
    pub uses_nacks: bool,
    /// The standard deviations of loss to cover in advance. Zero sends no FEC.
    pub certainty: f64,
    /// Whether that FEC goes in blocks, in place of a sliding window.
    pub uses_blocks: bool,
    /// Whether losses are rare, and a late answer costs only the frames that it delays.
    can_risk_delay: bool,
}

impl RecoveryMode {
    pub fn of(path: &PathEstimate, is_video: bool) -> Self {
        let wait = path.longest_hold(is_video);
        let round_trip =
            path.round_trip.unwrap_or(INITIAL_ROUND_TRIP.min(path.latency / 4)) + path.cross_delay;
        let round = (round_trip + REACTION + path.reordering / 2).as_secs_f64();

        let timely_rounds = path.latency.saturating_sub(path.reordering).as_secs_f64() / round;
        let (uses_nacks, certainty) = if path.group {
            // Where a key frame holds the air for long, a crowd's NACKs would collide with it.
            let is_slow = path.is_slow_group() || path.peak_delay > path.latency / 3;
            let is_crowded = path.receivers > SMALL_GROUP && is_slow && !path.loses_seldom();
            let uses_nacks = path.return_path && timely_rounds >= ROUNDS_FOR_GROUP && !is_crowded;
            // The more receivers, the fewer of them can afford to ask. The worst of n lies about ln(n)/2 deviations out.
            let by_size = (0.55 * log(path.receivers as f64)).min(CERTAINTY_ALONE);
            // At the start, neither the rate nor the group's size is known.
            let is_backed = uses_nacks && !path.is_slow_group() && !path.is_starting;
            (uses_nacks, if is_backed { by_size } else { CERTAINTY_ALONE })
        } else {
            let by_burst = ROUNDS_FOR_SINGLE_LOSSES + 0.5 * (path.burst - 1.5);
            let uses_nacks = path.return_path && round < wait.as_secs_f64();

            // FEC for a loss that is rare, or only guessed, can fill a link to save the few frames that an answer is late for.
            let is_fec_needless =
                uses_nacks && wait > path.latency && (path.is_loss_guessed || path.loses_seldom());
            let certainty = if is_fec_needless {
                0.0
            } else if !uses_nacks || round_trip + REACTION >= path.latency {
                CERTAINTY_ALONE
            } else if timely_rounds < by_burst.clamp(ROUNDS_FOR_SINGLE_LOSSES, ROUNDS_FOR_BURSTS) {
                CERTAINTY_BACKED
            } else {
                0.0
            };
            (uses_nacks, certainty)
        };
        let certainty = if path.loss < CLEAN_LOSS { 0.0 } else { certainty };
        Self {
            round_trip,
            uses_nacks,
            certainty,
            uses_blocks: certainty > 0.0 && (path.is_slow_group() || path.is_starting),
            can_risk_delay: wait > path.latency && path.loses_seldom(),
        }
    }

    /// Fills in how receivers may send NACKs.
    pub fn session_params(
        self,
        params: SessionParams,
        path: &PathEstimate,
        least_headroom: Option<f64>,
    ) -> SessionParams {
        let params = SessionParams { counts_queueing: path.group, ..params };
        // A stream that comes first is still repaired, unless the queue has used up the budget.
        let has_exception =
            least_headroom.is_some_and(|least| path.headroom >= least) && path.standing_delay < path.latency;
        if path.headroom < NO_ROOM && !has_exception {
            // Nothing will be repaired, so waiting behind a gap would only add to the queue's own delay.
            let latency = (path.latency / 4).max(path.latency.min(ms(10)));
            return SessionParams { latency, ..params.without_wait() };
        }
        // A group leaves its gaps to FEC first, for up to three fifths of the time that it can spare.
        let spare = path.latency.saturating_sub(2 * self.round_trip);
        let share_for_fec = if path.group { 0.6 * self.certainty / CERTAINTY_ALONE } else { 0.0 };
        // Where no answer can be in time, FEC goes first for up to the whole budget.
        let lateness = self.round_trip.saturating_sub(path.latency).min(path.latency);
        SessionParams {
            nack_tries: if self.uses_nacks {
                (self.tries(path) * path.headroom).max(MIN_TRIES) as u8
            } else {
                0
            },
            nack_delay: spare.mul_f64(share_for_fec)
                + if self.certainty > 0.0 { lateness } else { Duration::ZERO },
            nack_jitter: if path.receivers > 1 { spare / 10 } else { Duration::ZERO },
            withholds_probes: !self.slack_without_probes(path).is_zero(),
            ..params
        }
    }

    /// The time between a receiver's NACKs for one gap.
    pub fn nack_interval(self, path: &PathEstimate) -> Duration {
        self.receivers_params(path).nack_interval()
    }

    /// The time until a probe is repeated, for a packet of this age.
    pub fn repeat_interval(self, path: &PathEstimate, age: Duration) -> Duration {
        self.receivers_params(path).repeat_interval(age)
    }

    fn receivers_params(self, path: &PathEstimate) -> SessionParams {
        let params =
            SessionParams { round_trip: self.round_trip, latency: path.latency, ..SessionParams::default() };
        self.session_params(params, path, None)
    }

    /// For how long a loss may go unnoticed, and still be repaired for sure.
    pub fn slack(self, path: &PathEstimate) -> Duration {
        let are_losses_single =
            path.burst < SINGLE_BURST && path.loss < SINGLE_LOSS && path.residual_loss < NO_RESIDUAL_LOSS;
        let needed = SPARE_ROUNDS * (self.round_trip + REACTION);
        if are_losses_single || self.can_risk_delay {
            path.latency.saturating_sub(needed)
        } else {
            Duration::ZERO
        }
    }

    /// The same where losses come in bursts. Each packet of a burst may be a round that is lost.
    pub fn slack_in_bursts(self, path: &PathEstimate) -> Duration {
        if path.loss > HEAVY_LOSS {
            return Duration::ZERO;
        }
        let rounds = f64::from(SPARE_ROUNDS) + path.burst;
        path.latency.saturating_sub((self.round_trip + REACTION).mul_f64(rounds))
    }

    /// The same as `slack`, if no probe shows the loss. The answer may then have to wait behind the next frame.
    pub fn slack_without_probes(self, path: &PathEstimate) -> Duration {
        let can_do_without =
            (path.is_calm || self.can_risk_delay) && self.uses_nacks && self.certainty == 0.0;
        if can_do_without { self.slack(path).saturating_sub(path.burst_delay) } else { Duration::ZERO }
    }

    /// The certainty that the sliding window provides.
    pub fn sliding_certainty(self) -> f64 {
        if self.uses_blocks { 0.0 } else { self.certainty }
    }

    /// How often to repeat a NACK or a probe.
    fn tries(self, path: &PathEstimate) -> f64 {
        // In a burst, each further packet is lost with this chance.
        let stays_lost = path.loss.max(1.0 - 1.0 / path.burst).clamp(0.01, 0.99);
        let needed = (1.0 + log(ALL_LOST / path.loss.max(ALL_LOST)) / log(stays_lost)).max(MIN_TRIES);
        // Where repair is failing, the losses are more clumped than the sparse media packets show.
        let needed = if path.residual_loss > ALL_LOST { 2.0 * needed } else { needed };
        needed.min(MAX_TRIES).min(self.affordable_tries(path))
    }

    /// A slow stream must not spend its cap on asking. Tries go on for about a round trip after each frame.
    fn affordable_tries(self, path: &PathEstimate) -> f64 {
        /// The share of the stream's bytes that they may take.
        const SHARE: f64 = 0.15;
        /// A probe and its answer.
        const BYTES_PER_TRY: f64 = 140.0;
        const FRAMES_PER_SECOND: f64 = 30.0;
        if path.byte_rate == 0.0 {
            return f64::MAX;
        }
        let busy = (FRAMES_PER_SECOND * self.round_trip.as_secs_f64()).clamp(0.01, 1.0);
        let span = path.latency.saturating_sub(self.round_trip).as_secs_f64() / 2.0;
        SHARE * path.byte_rate.min(path.capped_rate) / BYTES_PER_TRY * span / busy
    }
}
