//! One flow's last few seconds, which its diagnosis goes by.

use std::time::Duration;

use airmend_core::{Cause, Incident, IncidentKind, Receiver, Sender, Time};

use super::journal::Journal;
use crate::status::Figures;

/// What is recent is from once to twice this many seconds old.
const STEP: u64 = 5;

/// An outage counts for longer, so that the verdict does not swing from one to the next.
const OUTAGE_MEMORY: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub(crate) struct Trend {
    /// The second whose figures are being gathered, and the totals when it began.
    second: u64,
    totals: Figures,
    /// The figures of the step before this one, and of this one.
    steps: [Figures; 2],
    silence: Option<Incident>,
    freeze: Option<Incident>,
}

impl Trend {
    pub fn recent(&self) -> Figures {
        self.steps[0].plus(self.steps[1])
    }

    pub fn silence(&self) -> Option<&Incident> {
        self.silence.as_ref()
    }

    /// The longest of the recent ones.
    pub fn freeze(&self) -> Option<&Incident> {
        self.freeze.as_ref()
    }

    pub fn on_incident(&mut self, incident: Incident) {
        match incident.kind {
            IncidentKind::Silence => self.silence = Some(incident),
            IncidentKind::Freeze if self.freeze.is_none_or(|freeze| freeze.duration <= incident.duration) => {
                self.freeze = Some(incident);
            }
            _ => {}
        }
    }

    pub fn follow_receiver(&mut self, now: Time, receiver: &Receiver, journal: &Journal) {
        if !self.is_due(now) {
            return;
        }
        let stats = receiver.stats();
        let all_bytes = (stats.received_bytes + stats.added_bytes + stats.feedback_bytes) as f64;
        let media_bytes = stats.direct_bytes();
        let totals = Figures {
            frames_on_time: stats.frames_on_time as f64,
            frames_late: stats.frames_late as f64,
            frames_broken: stats.frames_broken as f64,
            packets: (stats.delivered + stats.lost) as f64,
            lost_on_link: (stats.mended + stats.lost) as f64,
            stayed_lost: stats.lost as f64,
            missing: stats.missing as f64,
            media_bytes,
            added_bytes: all_bytes - media_bytes,
            waited_ms: stats.waited.as_secs_f64() * 1e3,
        };
        let figures = totals.since(std::mem::replace(&mut self.totals, totals));
        self.end_second(now, figures, journal);
    }

    pub fn follow_sender(&mut self, now: Time, sender: &Sender, journal: &Journal) {
        if !self.is_due(now) {
            return;
        }
        let (stats, path) = (sender.stats(), sender.estimate());
        let totals = Figures {
            packets: stats.sources as f64,
            stayed_lost: path.residual_packets,

            missing: (stats.missing + sender.video().continuity_breaks().unwrap_or(0)) as f64,
            media_bytes: stats.source_bytes as f64,
            added_bytes: sender.overhead() * stats.source_bytes as f64,
            ..Figures::default()
        };
        let counted = totals.since(std::mem::replace(&mut self.totals, totals));
        let figures = Figures {
            lost_on_link: counted.packets * sender.link_loss().unwrap_or(0.0),

            waited_ms: counted.packets * path.queue_delay.as_secs_f64() * 1e3,
            ..counted
        };
        self.end_second(now, figures, journal);
    }

    fn is_due(&self, now: Time) -> bool {
        (now - Time::ZERO).as_secs() > self.second
    }

    fn end_second(&mut self, now: Time, figures: Figures, journal: &Journal) {
        if figures.packets > 0.0 {
            journal.add_figures(self.second, figures);
        }
        self.steps[1] = self.steps[1].plus(figures);
        let second = (now - Time::ZERO).as_secs();
        if second / STEP > self.second / STEP {
            self.steps = [self.steps[1], Figures::default()];
        }
        self.second = second;
        for incident in [&mut self.silence, &mut self.freeze] {
            incident.take_if(|incident| {
                now - incident.end()
                    > if incident.cause == Cause::Outage {
                        OUTAGE_MEMORY
                    } else {
                        Duration::from_secs(2 * STEP)
                    }
            });
        }
    }
}
