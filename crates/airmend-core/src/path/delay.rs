//! The round trip and the standing queue, from the stamps that a receiver echoes.

use core::time::Duration;

use super::congestion::{Extremes, QueueDelays};
use crate::time::Time;
use crate::time::ms;
use crate::wire::Report;

/// A longer round trip is taken for a corrupt or replayed echo.
const LONGEST_ROUND_TRIP: f64 = 30.0;

/// Seconds a second by which the path's own round trip may be seen to grow. A queue that drops packets must
/// not be mistaken for the path, so it grows slowly under loss.
const CREEP_WHEN_CLEAN: f64 = 5e-3;
const CREEP_UNDER_LOSS: f64 = 1e-4;

/// A queue that stands for less than this, in seconds, is not taken for one that overflows.
const BRIM: f64 = 0.01;

/// All times are in seconds.
#[derive(Debug)]
pub(super) struct Delay {
    updated: Time,
    round_trip: f64,
    base_round_trip: f64,
    /// The least arrival stamp less departure stamp. It includes the offset between the two clocks.
    base_transit: u32,
    queue: f64,
    lasting: Extremes,
    peaks: Extremes,
    /// Whether the latest report came from near the top of a queue, where losses are overflow.
    is_brimming: bool,
}

impl Delay {
    /// Takes in a report that was stamped at `stamp` on the receiver's clock.
    ///
    /// `empty_trip` is a round trip from before the stream could fill any queue, if one is known.
    pub fn update(
        delay: &mut Option<Self>,
        now: Time,
        stamp: u32,
        report: &Report,
        empty_trip: Option<Duration>,
        lossy: bool,
    ) {
        let seconds = |micros: u32| f64::from(micros as i32) / 1e6;
        let latest = seconds(now.stamp().wrapping_sub(report.echo)) - report.echo_age.as_secs_f64();
        if !(-1e-3..LONGEST_ROUND_TRIP).contains(&latest) {
            return;
        }
        let least = (latest - report.echo_excess.as_secs_f64()).max(0.0);
        let waited = (report.echo_age + report.echo_excess).as_micros() as u32;
        let transit = stamp.wrapping_sub(waited).wrapping_sub(report.echo);
        let this = delay.get_or_insert_with(|| {
            let base_round_trip = empty_trip.map_or(least, |trip| trip.as_secs_f64().min(least));
            let base_transit = transit.wrapping_sub(((least - base_round_trip) * 1e6) as u32);
            Self {
                updated: now,
                round_trip: base_round_trip,
                base_round_trip,
                base_transit,
                queue: 0.0,
                lasting: Extremes::default(),
                peaks: Extremes::default(),
                is_brimming: false,
            }
        });

        let creep =
            if lossy { CREEP_UNDER_LOSS } else { CREEP_WHEN_CLEAN } * (now - this.updated).as_secs_f64();
        this.base_round_trip = least.min(this.base_round_trip + creep);

        // The one-way trend leaves out a queue on the way back, and the round trip leaves out the clocks' drift.
        let one_way = seconds(transit.wrapping_sub(this.base_transit));
        this.queue = one_way.clamp(0.0, least - this.base_round_trip);
        this.base_transit = transit.wrapping_sub((this.queue * 1e6) as u32);
        this.round_trip += ((least - this.queue).max(0.0) - this.round_trip) / 4.0;
        this.updated = now;

        let highest = this.queue + report.echo_excess.as_secs_f64().min(LONGEST_ROUND_TRIP);
        this.lasting.add(now, ms(700), this.queue);
        this.peaks.add(now, ms(2000), highest);
        this.is_brimming = this.queue > BRIM && highest > 0.7 * this.peaks.greatest();
    }

    pub fn is_brimming(&self) -> bool {
        self.is_brimming
    }

    /// Without the queue on the way out.
    pub fn round_trip(&self) -> Duration {
        Duration::from_secs_f64(self.round_trip)
    }

    pub fn queue(&self) -> QueueDelays {
        QueueDelays { brief: self.queue, lasting: self.lasting.least(), peak: self.peaks.greatest() }
    }
}
