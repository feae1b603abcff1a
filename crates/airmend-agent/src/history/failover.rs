//! Notices when the first path falls silent and another carries the stream. It works alike at both ends.

use std::time::Duration;

use airmend_core::{PathState, PathStatus, Time};

use super::happening::Happening;

/// A shorter silence is not worth telling.
const SHORTEST: Duration = Duration::from_millis(200);

/// A failover that goes on is told after this long, and its end later.
const TOLD_AFTER: Duration = Duration::from_secs(5);

/// The paths are looked at no more often, as that would cost each packet time.
const LOOK_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Stage {
    #[default]
    OnFirstPath,
    OnAnother,
    Told,
}

#[derive(Debug, Default)]
pub(crate) struct FailoverWatch {
    next_look: Time,
    /// What has come by the first path, and when that last grew or the flow last paused.
    received_bytes: u64,
    heard_at: Time,
    stage: Stage,
}

impl FailoverWatch {
    /// Returns what has happened, and when that began.
    pub fn look(
        &mut self,
        now: Time,
        mut paths: impl Iterator<Item = PathStatus>,
    ) -> Option<(Time, Happening)> {
        if now < self.next_look {
            return None;
        }
        let has_paused = now - std::mem::replace(&mut self.next_look, now + LOOK_INTERVAL) >= SHORTEST;
        let first = paths.next().filter(|path| path.id.index() == 0)?;
        let (start, duration) = (self.heard_at, now - self.heard_at);
        let is_heard =
            std::mem::replace(&mut self.received_bytes, first.received_bytes) != first.received_bytes;
        if is_heard || has_paused && self.stage == Stage::OnFirstPath {
            self.heard_at = now;
            return match std::mem::take(&mut self.stage) {
                Stage::OnFirstPath => None,
                Stage::OnAnother => Some((start, Happening::Failover { duration, is_over: true })),
                Stage::Told => Some((now, Happening::Failback(duration))),
            };
        }
        match self.stage {
            Stage::OnFirstPath
                if duration >= SHORTEST && paths.any(|path| path.state == PathState::Active) =>
            {
                self.stage = Stage::OnAnother;
            }
            Stage::OnAnother if duration >= TOLD_AFTER => {
                self.stage = Stage::Told;
                return Some((start, Happening::Failover { duration, is_over: false }));
            }
            _ => {}
        }
        None
    }
}
