//! Gathers a stream's frames into freezes and dips.

use core::time::Duration;

use crate::incident::{Cause, Incident, IncidentKind, IncidentLog};
use crate::stats::ReceiverStats;
use crate::time::{Time, ms};

/// A trouble that goes on is told in pieces of this length.
const LONGEST: Duration = Duration::from_secs(30);

/// Up to this delay, the link's queue counts as empty.
const EMPTY_QUEUE: Duration = ms(15);

/// A queue that grows for less than this is a key frame's.
const SHORTEST_DIP: Duration = ms(400);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    OnTime,
    Late(Cause),
    Broken(Cause),
}

/// One frame, once all is known of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Judged {
    pub fate: Fate,
    /// When it should have been shown, and for how long.
    pub due: Time,
    pub interval: Duration,
    /// When it left the link, and how long it had waited there.
    pub arrived: Time,
    pub queued: Duration,
    pub was_in_silence: bool,
}

/// A queue that has not been empty since `start`.
#[derive(Clone, Copy, Debug, Default)]
struct Backlog {
    start: Time,
    delay: Duration,
    grew_at: Time,
    has_cost_frames: bool,
    follows_silence: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Episodes {
    freeze: Option<Incident>,
    backlog: Option<Backlog>,
}

impl Episodes {
    pub fn add(&mut self, frame: &Judged, stats: &mut ReceiverStats, log: &mut IncidentLog) {
        self.follow_queue(frame, log);
        let (Fate::Late(cause) | Fate::Broken(cause)) = frame.fate else {
            stats.frames_on_time += 1;
            return self.end_freeze(log);
        };
        let freeze =
            self.freeze.get_or_insert(Incident::new(IncidentKind::Freeze, cause, frame.due, Duration::ZERO));
        if frame.fate == Fate::Late(cause) {
            stats.frames_late += 1;
            freeze.late_frames = freeze.late_frames.saturating_add(1);
        } else {
            stats.frames_broken += 1;
            freeze.broken_frames = freeze.broken_frames.saturating_add(1);
        }
        stats.frozen += frame.interval;
        freeze.duration += frame.interval;
        if freeze.duration >= LONGEST {
            self.end_freeze(log);
        }
    }

    pub fn end_freeze(&mut self, log: &mut IncidentLog) {
        if let Some(freeze) = self.freeze.take() {
            log.add(freeze);
        }
    }

    /// A dip lasts from when the queue was last empty until it last grew.
    fn follow_queue(&mut self, frame: &Judged, log: &mut IncidentLog) {
        let is_shed = frame.fate == Fate::Broken(Cause::Queue);
        let fresh = Backlog { start: frame.arrived, ..Backlog::default() };
        let backlog = self.backlog.get_or_insert(fresh);
        if frame.queued > core::mem::replace(&mut backlog.delay, frame.queued) {
            backlog.grew_at = frame.arrived;
        }
        backlog.has_cost_frames |= is_shed || frame.fate == Fate::Late(Cause::Queue);
        backlog.follows_silence |= frame.was_in_silence;
        let duration = backlog.grew_at - backlog.start;
        if frame.queued <= EMPTY_QUEUE || duration >= LONGEST {
            if backlog.has_cost_frames && !backlog.follows_silence && duration >= SHORTEST_DIP {
                log.add(Incident::new(IncidentKind::Dip, Cause::Queue, backlog.start, duration));
            }
            *backlog = fresh;
        }
    }
}
