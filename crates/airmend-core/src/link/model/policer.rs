//! Finds a policer: a limit on the rate that drops what is beyond it, and queues nothing.
//!
//! Its loss looks like a radio's, but repair cannot make it good, since sending more delivers no more. So the sign is
//! that a steady rate is delivered of far more that is sent, and that repair fails. Sending less then bears it out or not.

use core::time::Duration;

use crate::time::{Time, ms};

/// Bytes are compared over this long, which is some frames and their repair. It takes three such periods to be sure, as long bursts
/// of loss now and then fill two.
const PERIOD: Duration = ms(400);

/// In each, less than this share of what was sent is delivered, and either packets stay lost or less than this share of
/// the stream's bytes is delivered.
const OF_SENT: f64 = 0.75;
const OF_STREAM: f64 = 0.95;

/// A policer that is hit delivers at least this share of its limit in a period.
const OF_LIMIT: f64 = 0.85;

/// Two rates count as the same within this factor, which allows for a bucket that a pause has filled.
const SAME_RATE: f64 = 1.3;

/// Once nothing hits the limit, it may have been lifted. So it is taken to rise as CUBIC's window does (RFC 9438),
/// slowly at first, and to have doubled after this long.
const DOUBLING_TIME: Duration = ms(40_000);

/// Running counts of IP bytes, as of one report.
#[derive(Clone, Copy, Debug)]
pub(super) struct Totals {
    pub at: Time,
    pub media: u64,
    pub sent: u64,
    /// It wraps.
    pub delivered: u32,
    /// Whether repair is leaving packets lost.
    pub is_repair_failing: bool,
}

#[derive(Debug, Default)]
pub(super) struct Policer {
    period_start: Option<Totals>,
    /// The rates that were delivered in the two periods before, if they looked policed.
    suspected: [Option<f64>; 2],
    /// Whether that period lost much. One alone may only have ended with a key frame on its way.
    lost_much: bool,
    /// The limit in IP bytes a second, and when it was last hit.
    limit: Option<(f64, Time)>,
}

impl Policer {
    pub fn rate(&self, now: Time) -> Option<f64> {
        let (rate, hit_at) = self.limit?;
        let age = (now - hit_at).div_duration_f64(DOUBLING_TIME);
        Some(rate * (1.0 + age * age * age))
    }

    /// A stall, an outage or a queue explains a shortfall, so the measurement starts again.
    pub fn on_other_trouble(&mut self) {
        (self.period_start, self.suspected) = (None, [None; 2]);
    }

    pub fn on_report(&mut self, totals: Totals) {
        let start = *self.period_start.get_or_insert(totals);
        if totals.at - start.at < PERIOD {
            return;
        }
        self.period_start = Some(totals);
        let delivered = f64::from(totals.delivered.wrapping_sub(start.delivered));
        let rate = delivered / (totals.at - start.at).as_secs_f64();
        let falls_short = delivered < OF_STREAM * (totals.media - start.media) as f64;
        let loses_much = delivered < OF_SENT * (totals.sent - start.sent) as f64;
        let repair_is_in_vain = loses_much && (falls_short || totals.is_repair_failing);
        let keeps_losing = core::mem::replace(&mut self.lost_much, loses_much) && loses_much;
        let is_near = |other: &f64| (other / SAME_RATE..other * SAME_RATE).contains(&rate);

        let [first, second] = self.suspected;
        self.suspected = [second, repair_is_in_vain.then_some(rate)];
        if let Some(earlier) =
            second.filter(|earlier| first.is_some() && repair_is_in_vain && is_near(earlier))
        {
            self.limit = Some((rate.min(earlier), totals.at));
        } else if let Some((limit, _)) = self.limit {
            // A policer that drops much delivers its whole rate. So heavy loss below that is the radio's, and a rate far above
            // it shows that it has gone.
            if keeps_losing && rate < OF_LIMIT * limit || rate > SAME_RATE * SAME_RATE * limit {
                self.limit = None;
            } else if (falls_short || loses_much) && is_near(&limit) {
                self.limit = Some((limit, totals.at));
            }
        }
    }
}
