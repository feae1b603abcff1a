//! Repair in advance, over all sources that are still within the budget, spread evenly in time.
//!
//! While a source is in the window, as many symbols go by as a block of the window's size would need. Unlike a
//! block's, they also serve its neighbours on both sides, and no one fade can take them all.

use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use airmend_gf::MAX_WINDOW;
use airmend_media::Importance;

use super::super::{Order, Scene};
use super::tactic::{Tactic, deserves, margin};
use crate::Time;
use crate::time::{is_due, ms};
use crate::window::{MAX_STRIDE, Window};

/// The pace is worked out again this soon after new sources, and at least this many times in a window's span.
const AFTER_SOURCE: Duration = ms(1);
const STEPS: u32 = 8;

#[derive(Debug, Default)]
pub(super) struct Sliding {
    due: Option<Time>,
    /// Symbols a second, since `updated`.
    pace: f64,
    updated: Time,
    /// Symbols that are owed.
    credit: f64,
    /// Which of the woven windows is next.
    turn: u64,
}

impl Sliding {
    pub fn on_source(&mut self, scene: &Scene<'_>) {
        if self.due.is_some_and(|due| due <= scene.now + AFTER_SOURCE)
            || Tactic::of(scene.signals).certainty == 0.0
        {
            return;
        }
        if self.due.is_none() {
            (self.pace, self.credit) = (0.0, 0.5);
        }
        self.due = Some(scene.now + AFTER_SOURCE.min(scene.signals.latency / 4));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }

    pub fn on_timeout(&mut self, scene: &Scene<'_>, orders: &mut Vec<Order>) {
        if !is_due(self.due, scene.now) {
            return;
        }
        let (signals, certainty) = (scene.signals, Tactic::of(scene.signals).certainty);
        // A little is kept back for the time that the symbol itself takes.
        let span =
            (signals.latency * 31 / 32).saturating_sub(signals.standing_delay).max(signals.latency / 4);
        let end = scene.sent.end();
        let first = scene
            .sent
            .partition_point(|sent| scene.now - sent.at > span)
            .max(end.saturating_sub((MAX_WINDOW * MAX_STRIDE) as u64));
        if first == end || certainty == 0.0 {
            self.due = None;
            return;
        }
        let stride = ((end - first) as usize).div_ceil(MAX_WINDOW);
        self.credit += self.pace * (scene.now - self.updated).min(span).as_secs_f64();
        while self.credit >= 0.999 {
            self.credit -= 1.0;
            self.turn += 1;
            orders.extend(
                self.window(scene, first..end, stride).map(|window| Order::Repair { window, count: 1 }),
            );
        }

        let is_worthy = |importance| deserves(scene, importance);
        let sources = if is_worthy(Importance::Disposable) {
            (end - first) as f64
        } else {
            scene.sent.range(first..end).filter(|(_, sent)| is_worthy(sent.label.importance)).count() as f64
        };
        let woven = stride as f64;
        // Each of the woven windows can fail, so each must be surer.
        let certainty = certainty * (1.0 + 0.2 * libm::log(woven));
        let symbols =
            woven * margin(sources / woven, signals.loss, (signals.burst / woven).max(1.0), certainty);
        self.pace = if sources == 0.0 { 0.0 } else { symbols * signals.headroom / span.as_secs_f64() };
        self.updated = scene.now;
        let next_symbol = Duration::try_from_secs_f64((1.0 - self.credit) / self.pace).unwrap_or(span);
        self.due = Some(scene.now + next_symbol.min(span / STEPS).max(Duration::from_micros(250)));
    }

    /// The window whose turn it is. Short of room, it leaves out frames that matter less.
    fn window(&self, scene: &Scene<'_>, numbers: Range<u64>, stride: usize) -> Option<Window> {
        let first = numbers
            .clone()
            .take(stride)
            .find(|number| number % stride as u64 == self.turn % stride as u64)?;
        Window::woven(first, numbers.end, stride)
            .retain(|number| deserves(scene, scene.sent[number].label.importance))
    }
}
