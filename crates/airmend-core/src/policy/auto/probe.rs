//! Finds a loss at the end of a burst, which no later media packet would show in time.

use alloc::vec::Vec;
use core::time::Duration;

use super::mode::{REACTION, RecoveryMode, costs_more_than_it_saves, has_room_for_probes};
use crate::policy::interface::{Action, CLEAN_LOSS, NackedPackets, PolicyContext};
use crate::time::Time;
use crate::time::{is_due, ms};
use crate::wire::SessionParams;

/// A pause this long ends a burst. It is the announcer's too, so that the two share a packet.
const BURST_GAP: Duration = ms(1);

/// After a NACK the link counts as lossy for this long, which is five reports, whatever they say so far.
const ALERT: Duration = ms(500);

/// Where the stream pauses for less than this part of the budget, the next burst shows a loss soon enough.
const SHORT_PAUSE: u32 = 5;

/// Below this mean burst and this loss, and with nothing staying lost, losses are single. A tail and its probe are then
/// both lost in under 1% of frames, which the next burst can show if that leaves this many rounds.
const SINGLE_BURST: f64 = 1.5;
const SINGLE_LOSS: f64 = 0.08;
const NO_RESIDUAL_LOSS: f64 = 1e-5;
const SPARE_ROUNDS: u32 = 5;

/// With less headroom than this, even one probe a frame is too much.
const MIN_HEADROOM: f64 = 0.25;

#[derive(Debug, Default)]
pub(super) struct TailProbe {
    due: Option<Time>,
    last_media: Option<Time>,
    /// The usual length of the stream's pauses.
    pause: Duration,
    /// The receiver knows of all numbers before this.
    accounted: u64,
    /// The first number of the latest burst.
    burst_start: u64,
    alert_until: Time,
}

impl TailProbe {
    pub fn on_media(&mut self, context: &PolicyContext<'_>, number: u64) {
        let sent = &context.sent[number];
        let latency = context.path.latency;
        let pause = self.last_media.replace(sent.at).map_or(latency, |last| (sent.at - last).min(latency));
        if pause >= BURST_GAP {
            self.pause = if self.pause.is_zero() { pause } else { (self.pause * 7 + pause) / 8 };
            self.burst_start = number;
        }
        let wait = if self.pause < latency / SHORT_PAUSE {
            self.pause * 3 / 2 + BURST_GAP
        } else if sent.label.ends_frame {
            Duration::ZERO
        } else {
            BURST_GAP
        };
        self.due = Some(sent.at + wait);
    }

    pub fn on_nack(&mut self, context: &PolicyContext<'_>, nack: &NackedPackets<'_>) {
        self.accounted = nack.accounted.min(context.sent.end());
        if self.accounted == context.sent.end() {
            self.due = None;
        }
        if !nack.numbers.is_empty() {
            self.alert_until = context.now + ALERT;
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }

    /// On a lossy link the probe itself may be lost, so it is repeated until it is answered.
    pub fn on_timeout(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        if !is_due(self.due, context.now) {
            return;
        }
        self.due = None;
        let path = context.path;
        let mode = RecoveryMode::of(path);
        let has_fec = mode.certainty > 0.0;
        if !mode.uses_nacks
            || path.group && has_fec
            || path.headroom < MIN_HEADROOM
            || costs_more_than_it_saves(context)
        {
            return;
        }
        let is_lossy = path.loss >= CLEAN_LOSS || context.now < self.alert_until;
        let can_wait = path.burst < SINGLE_BURST
            && path.loss < SINGLE_LOSS
            && path.residual_loss < NO_RESIDUAL_LOSS
            && self.pause + SPARE_ROUNDS * (mode.round_trip + REACTION) < path.latency;
        // FEC names the newest packet too, and so stands in for a lost probe.
        let wants_answer = is_lossy && !has_fec && !can_wait && !path.group && has_room_for_probes(context);
        actions
            .push(Action::Probe { wants_answer, announce_from: Some(self.accounted.max(self.burst_start)) });

        let params = mode.session_params(
            SessionParams { round_trip: mode.round_trip, latency: path.latency, ..SessionParams::default() },
            path,
        );
        // A repeat that would only wait behind the first is of no use.
        let queued =
            if path.delivery_rate.is_some() { path.queue_ahead(context.now) } else { path.peak_delay / 2 };
        let again = context.now + params.nack_interval().max(queued);
        let is_of_use = self.last_media.is_some_and(|last| again + mode.round_trip < last + path.latency);
        self.due = (wants_answer && is_of_use).then_some(again);
    }
}
