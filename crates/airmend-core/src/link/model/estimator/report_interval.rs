//! How often receivers are asked to report.

use core::time::Duration;

use super::PathEstimator;
use crate::config::Scheme;
use crate::time::ms;

/// Ten reports a second cost a 4 Mbit/s stream 0.3%. Shedding and the encoder's control get one for each frame, since
/// they must notice a dip before its queue has used up the budget.
const REPORT_INTERVAL: Duration = ms(100);
const FAST_REPORT_INTERVAL: Duration = ms(30);

/// On a calm link that loses nothing, a slow stream's interval doubles while a report would cover fewer packets than
/// this, as far as the longest.
const PACKETS_PER_REPORT: f64 = 32.0;
const SLOWEST_REPORT_INTERVAL: Duration = ms(800);

/// Each member of a group lengthens the interval between reports by this much, which keeps them to about 80 a second.
const REPORT_SPACING: Duration = ms(12);

/// Where multicast holds the air for long, one report in ten collides with a media packet, which is never retried.
const SLOW_REPORT_SPACING: Duration = ms(50);

/// Reports must still come several times within the silence that ends a receiver.
const MAX_REPORT_INTERVAL: Duration = ms(3000);

impl PathEstimator {
    pub fn report_interval(&self) -> Duration {
        if self.estimate.is_overloaded {
            return MAX_REPORT_INTERVAL;
        }
        let adapts_media = self.config.adapts_media() && !self.estimate.group;
        let shortest = if adapts_media { FAST_REPORT_INTERVAL } else { self.usual_report_interval() };
        let spacing = if self.estimate.is_slow_group() { SLOW_REPORT_SPACING } else { REPORT_SPACING };
        (spacing * self.model.receivers.len() as u32).clamp(shortest, MAX_REPORT_INTERVAL)
    }

    pub(super) fn usual_report_interval(&self) -> Duration {
        let path = &self.estimate;
        // A receiver that lacks something says so at once, so a link that seldom loses needs less watching.
        let is_easy = self.config.policy == Scheme::Auto
            && !path.group
            && path.loses_seldom()
            && path.headroom >= 1.0
            && self.is_measured();
        let mut interval = if is_easy { 2 * REPORT_INTERVAL } else { REPORT_INTERVAL };
        while path.is_calm
            && path.is_clean()
            && interval < SLOWEST_REPORT_INTERVAL
            && path.packet_rate * interval.as_secs_f64() < PACKETS_PER_REPORT
        {
            interval *= 2;
        }
        interval
    }
}
