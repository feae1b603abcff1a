//! When to tell the encoder of the rate that fits.
//!
//! An order may restart an encoder's rate control, or be saved to its flash. So the rate is lowered at once, raised seldom
//! and in large steps, and left alone for a small change.

use core::time::Duration;

use crate::config::BitrateRange;
use crate::time::{Time, ms};

/// No smaller change is worth an order. What fits leaves a fifth of the link or more unused, so a rate that is too high by
/// less than this still crosses.
const LARGE_STEP: f64 = 1.25;

/// An encoder acts late, and the backlog then takes a while to drain. Until then only a far deeper dip brings a new order.
const SETTLING_TIME: Duration = ms(1000);
const URGENT_STEP: f64 = 2.0;

/// A dip shows over some reports, and an order for each would only be overtaken by the next.
const LOWERING_INTERVAL: Duration = ms(100);

/// The rate is raised once a large step, or all that may be asked for, has fitted for this long.
const RAISING_DELAY: Duration = ms(500);

/// Orders are rationed to one in this time, and this many can be saved up. A lowering never waits for its ration, so a
/// raise must leave one for it.
const RATION_INTERVAL: Duration = ms(5000);
const MOST_RATIONS: u32 = 7;

/// Where the camera's setting is not known, the limit is lifted once this multiple of all that it has sent would fit.
pub(super) const AMPLE_ROOM: f64 = 2.0;

/// An encoder that sends more than this multiple of its order ignores it, and asking for still less would not help.
const MOST_OVERSHOOT: f64 = 2.0;

#[derive(Debug)]
pub(super) struct RateOrders {
    range: BitrateRange,
    /// The standing order in bits a second, and when it was given.
    asked: Option<(f64, Time)>,
    /// What the encoder sends for each bit that it is asked for. It is more in motion, and with sound in the flow.
    overshoot: f64,
    /// Since when a large step would have fitted.
    room_since: Option<Time>,
    /// When all the rations that have been used are earned again.
    rationed_until: Time,
}

impl RateOrders {
    pub fn new(range: BitrateRange) -> Self {
        Self { range, asked: None, overshoot: 1.0, room_since: None, rationed_until: Time::ZERO }
    }

    pub fn has_stood_since(&self, time: Time) -> bool {
        self.asked.is_none_or(|(_, at)| at < time)
    }

    /// The camera has sent this rate under the standing order. A still scene is no reason to ask for more than fits.
    pub fn on_measured(&mut self, rate: f64) {
        if let Some((asked, _)) = self.asked {
            self.overshoot = (self.overshoot + (rate / asked).clamp(1.0, MOST_OVERSHOOT)) / 2.0;
        }
    }

    /// The order that is due. `fitting` is the rate that the path has room for, and `highest` the most that the camera has
    /// sent.
    pub fn poll(&mut self, now: Time, fitting: Option<f64>, highest: f64) -> Option<u64> {
        let least = self.range.min as f64;
        let full = (self.range.max.unwrap_or(BitrateRange::UNLIMITED) as f64).max(least);
        let is_ample = |fitting: &f64| self.range.max.is_none() && *fitting >= AMPLE_ROOM * highest;
        let target = fitting.filter(|fitting| !is_ample(fitting)).map_or(full, |rate| rate / self.overshoot);
        let target = target.clamp(least, full);

        // The camera may have kept an order from an earlier run, so it is told its full rate if that is known.
        let (asked, asked_at) = self.asked.unwrap_or((full, Time::ZERO));
        let may_send = if self.range.max.is_none() && asked == full { highest } else { asked };
        let has_room = target >= LARGE_STEP * asked || target == full && asked < full;
        self.room_since = has_room.then(|| self.room_since.unwrap_or(now));

        let step = if now - asked_at < SETTLING_TIME { URGENT_STEP } else { LARGE_STEP };
        let is_too_high = may_send > step * target || target == least && may_send > least;
        let has_rations = self.rationed_until - now <= (MOST_RATIONS - 2) * RATION_INTERVAL;
        let must_lower = is_too_high && now - asked_at >= LOWERING_INTERVAL;
        let may_raise = has_rations && self.room_since.is_some_and(|since| now - since >= RAISING_DELAY);
        if !(must_lower || may_raise || self.asked.is_none() && self.range.max.is_some()) {
            return None;
        }
        self.asked = Some((target, now));
        self.room_since = None;
        self.rationed_until =
            self.rationed_until.clamp(now, now + (MOST_RATIONS - 1) * RATION_INTERVAL) + RATION_INTERVAL;
        Some(target as u64)
    }
}
