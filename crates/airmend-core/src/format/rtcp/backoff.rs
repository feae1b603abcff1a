//! Stops copies for a while where they only push other packets out of a full link.
//!
//! RTCP does not say how much arrives. But on a full link each copy causes a further loss, so copies grow until the cap
//! stops them. Few radios lose enough to need as many.

use core::time::Duration;

use crate::link::model::PathEstimate;
use crate::time::{Time, ms};

/// It takes two such periods in a row, since the answer to an outage comes in a later one than the loss.
const PERIOD: Duration = ms(400);
/// Copies are in vain if there are this many for each media packet. A radio would have to lose 37%.
const MANY_COPIES: f64 = 0.6;
/// The pause doubles from the first to the longest, and is back at the first once copies have worked for that long.
const FIRST_PAUSE: Duration = ms(2000);
const LONGEST_PAUSE: Duration = ms(8000);

/// A sender's running counts of packets.
#[derive(Clone, Copy, Debug)]
pub(super) struct Totals {
    pub media: u64,
    pub copies: u64,
}

#[derive(Debug, Default)]
pub(super) struct Backoff {
    period: Option<(Time, Totals)>,
    was_in_vain: bool,
    is_paused: bool,
    /// The end and the length of the latest pause.
    pause: Option<(Time, Duration)>,
}

impl Backoff {
    /// As of the latest NACK.
    pub fn is_paused(&self) -> bool {
        self.is_paused
    }

    pub fn on_nack(&mut self, now: Time, totals: Totals, path: &PathEstimate) {
        self.is_paused = self.pause.is_some_and(|(end, _)| now < end);
        let (start, before) = *self.period.get_or_insert((now, totals));
        if now - start < PERIOD {
            return;
        }
        self.period = Some((now, totals));
        let are_many =
            (totals.copies - before.copies) as f64 > MANY_COPIES * (totals.media - before.media) as f64;
        // The members of a group may need as many between them, while each loses little.
        let is_in_vain = are_many && path.may_be_overflowing();
        if core::mem::replace(&mut self.was_in_vain, is_in_vain) && is_in_vain {
            let length = match self.pause {
                Some((end, length)) if now - end < LONGEST_PAUSE => (2 * length).min(LONGEST_PAUSE),
                _ => FIRST_PAUSE,
            };
            self.pause = Some((now + length, length));
        }
    }
}
