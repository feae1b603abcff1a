//! Finds a loss at the end of a burst, which no later source would show in time.

use alloc::vec::Vec;
use core::time::Duration;

use super::super::{Ask, CLEAN, Order, Scene};
use super::tactic::{Tactic, can_chat};
use crate::Time;
use crate::time::{is_due, ms};
use crate::wire::Terms;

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
    pub fn on_source(&mut self, scene: &Scene<'_>, number: u64) {
        let (sent, latency) = (&scene.sent[number], scene.signals.latency);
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

    pub fn on_request(&mut self, scene: &Scene<'_>, ask: &Ask<'_>) {
        self.accounted = ask.accounted.min(scene.sent.end());
        if self.accounted == scene.sent.end() {
            self.due = None;
        }
        if !ask.wanted.is_empty() {
            self.alert_until = scene.now + ALERT;
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }

    /// On a lossy link the probe itself may be lost, so it is repeated until it is answered.
    pub fn on_timeout(&mut self, scene: &Scene<'_>, orders: &mut Vec<Order>) {
        if !is_due(self.due, scene.now) {
            return;
        }
        self.due = None;
        let (signals, tactic) = (scene.signals, Tactic::of(scene.signals));
        let is_covered_in_advance = signals.group && tactic.certainty > 0.0;
        if !tactic.asks || is_covered_in_advance || signals.headroom < 0.25 {
            return;
        }
        let is_lossy = signals.loss >= CLEAN || scene.now < self.alert_until;
        // Among single losses a lost probe is rare enough to leave to the next burst, if that leaves some rounds.
        let can_wait = signals.burst < 1.5
            && signals.loss < 0.08
            && signals.residual_loss < 1e-5
            && self.pause + 5 * tactic.round_trip + ms(10) < signals.latency;
        let wants_answer = is_lossy && !can_wait && !signals.group && can_chat(scene);
        orders.push(Order::Probe { wants_answer, names_from: Some(self.accounted.max(self.burst_start)) });

        let terms = tactic.terms(
            Terms { round_trip: tactic.round_trip, latency: signals.latency, ..Terms::default() },
            signals,
        );
        let again = scene.now + terms.retry_interval().max(signals.peak_delay / 2);
        let is_of_use =
            self.last_source.is_some_and(|last| again + tactic.round_trip < last + signals.latency);
        self.due = (wants_answer && is_of_use).then_some(again);
    }
}
