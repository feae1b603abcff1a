//! Finds a loss at the end of a burst, which no later media packet would show in time.

use alloc::vec::Vec;
use core::time::Duration;

use super::mode::{RecoveryMode, can_chat};
use crate::policy::interface::{Action, CLEAN_LOSS, NackedPackets, PolicyContext};
use crate::time::Time;
use crate::time::{is_due, ms};
use crate::wire::SessionParams;

/// A pause this long ends a burst. It is the announcer's too, so that the two share a packet.
const BURST_GAP: Duration = ms(1);

/// After a request the link counts as lossy for this long, whatever the reports say so far.
const ALERT: Duration = ms(500);

#[derive(Debug, Default)]
pub(super) struct TailProbe {
    due: Option<Time>,
    last_source: Option<Time>,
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
        let (sent, latency) = (&context.sent[number], context.path.latency);
        let pause = self.last_source.replace(sent.at).map_or(latency, |last| (sent.at - last).min(latency));
        if pause >= BURST_GAP {
            self.pause = if self.pause.is_zero() { pause } else { (self.pause * 7 + pause) / 8 };
            self.burst_start = number;
        }
        let wait = if self.pause < latency / 5 {
            // The next burst will show the loss soon enough.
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
        let (path, mode) = (context.path, RecoveryMode::of(context.path));
        let is_covered_in_advance = path.group && mode.certainty > 0.0;
        if !mode.asks || is_covered_in_advance || path.headroom < 0.25 {
            return;
        }
        let is_lossy = path.loss >= CLEAN_LOSS || context.now < self.alert_until;
        // Among single losses a lost probe is rare enough to leave to the next burst, if that leaves some rounds.
        let can_wait = path.burst < 1.5
            && path.loss < 0.08
            && path.residual_loss < 1e-5
            && self.pause + 5 * mode.round_trip + ms(10) < path.latency;
        let wants_answer = is_lossy && !can_wait && !path.group && can_chat(context);
        actions
            .push(Action::Probe { wants_answer, announce_from: Some(self.accounted.max(self.burst_start)) });

        let params = mode.session_params(
            SessionParams { round_trip: mode.round_trip, latency: path.latency, ..SessionParams::default() },
            path,
        );
        let again = context.now + params.nack_interval().max(path.peak_delay / 2);
        let is_of_use = self.last_source.is_some_and(|last| again + mode.round_trip < last + path.latency);
        self.due = (wants_answer && is_of_use).then_some(again);
    }
}
