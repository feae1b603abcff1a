//! The queues on this host, which can be read directly: the radio's, and the socket's or the queueing discipline's.

use core::time::Duration;

use super::congestion::Extremes;
use super::loss::Counts;
use crate::time::{Time, ms};

/// A reading or a drop counts for this long. Readings come every 30 to 50 ms.
const READING_LIFE: Duration = ms(300);

/// A queue stands if it does not empty within this time, as CoDel has it (RFC 8289).
const STANDING: Duration = ms(100);

/// Reports show a drop as loss within this time.
const DROP_MEMORY: Duration = ms(2000);

#[derive(Clone, Copy, Debug)]
struct Reading {
    at: Time,
    packets: f64,
}

#[derive(Debug, Default)]
pub(super) struct LocalQueue {
    radio: Option<Reading>,
    backlog: Option<Reading>,
    readings: Extremes,
    dropped_at: Option<Time>,
    /// Drops that reports have yet to show as loss.
    unreported_drops: f64,
}

impl LocalQueue {
    pub fn on_radio(&mut self, now: Time, packets: Option<f64>) {
        self.radio = packets.map(|packets| Reading { at: now, packets });
        self.record(now);
    }

    pub fn on_backlog(&mut self, now: Time, packets: f64) {
        self.backlog = Some(Reading { at: now, packets });
        self.record(now);
    }

    pub fn on_drop(&mut self, now: Time) {
        if !self.has_dropped_within(DROP_MEMORY, now) {
            self.unreported_drops = 0.0;
        }
        self.unreported_drops += 1.0;
        self.dropped_at = Some(now);
    }

    /// Takes this host's own drops out of the loss that a receiver reports.
    pub fn discount_drops(&mut self, now: Time, counts: &mut Counts) {
        if self.has_dropped_within(DROP_MEMORY, now) {
            let own = counts.lost.min(self.unreported_drops);
            self.unreported_drops -= own;
            counts.lost -= own;
            counts.bursts = counts.bursts.min(counts.lost);
            counts.residual = counts.residual.min(counts.lost);
        }
    }

    pub fn is_overflowing(&self, now: Time) -> bool {
        self.has_dropped_within(READING_LIFE, now)
    }

    pub fn radio(&self, now: Time) -> Option<f64> {
        fresh(self.radio, now)
    }

    pub fn backlog(&self, now: Time) -> Option<f64> {
        fresh(self.backlog, now)
    }

    /// The packets that have stayed in the longer of the two queues.
    pub fn standing(&self, now: Time) -> f64 {
        self.longer(now).map_or(0.0, |_| self.readings.least())
    }

    fn longer(&self, now: Time) -> Option<f64> {
        self.radio(now).into_iter().chain(self.backlog(now)).reduce(f64::max)
    }

    fn record(&mut self, now: Time) {
        if let Some(packets) = self.longer(now) {
            self.readings.add(now, STANDING, packets);
        }
    }

    fn has_dropped_within(&self, span: Duration, now: Time) -> bool {
        self.dropped_at.is_some_and(|at| now - at < span)
    }
}

fn fresh(reading: Option<Reading>, now: Time) -> Option<f64> {
    reading.filter(|reading| now - reading.at < READING_LIFE).map(|reading| reading.packets)
}
