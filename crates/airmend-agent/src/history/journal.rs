//! Where the flows of one agent write their past. Its size is bounded, however many they are.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use airmend_core::Time;

use super::happening::Happening;
use crate::status::{AgentFigures, Figures, History, HistoryEvent, Period};

pub(super) const MAX_EVENTS: usize = 1000;

/// Figures are kept by the second for so many seconds, and then in longer periods for an hour.
const RECENT_SECONDS: u64 = 120;
const LONG_PERIOD: u64 = 10;
const KEPT_SECONDS: u64 = 3600;

/// The log takes one event in this time, and this many at once.
const LOG_INTERVAL: Duration = Duration::from_secs(3);
pub(super) const LOG_BURST: u32 = 20;

#[derive(Clone, Debug)]
struct Entry {
    start: Time,
    flow: Arc<str>,
    happening: Happening,
}

#[derive(Clone, Debug, Default)]
struct Entries {
    events: VecDeque<Entry>,
    /// Each with the second at which it starts.
    recent: VecDeque<(u64, Figures)>,
    older: VecDeque<(u64, Figures)>,
    /// When the log will have made up for all that it has taken.
    log_busy_until: Time,
    unlogged: u64,
}

/// Clones write to the same place.
#[derive(Clone, Debug, Default)]
pub(crate) struct Journal(Arc<Mutex<Entries>>);

impl Journal {
    pub fn add_event(&self, start: Time, flow: &Arc<str>, happening: Happening) {
        let events = &mut self.lock().events;
        if events.len() == MAX_EVENTS {
            events.pop_front();
        }
        events.push_back(Entry { start, flow: flow.clone(), happening });
    }

    /// Asks for a line in the log. If there is room, it returns how many events have had none since the last.
    pub fn take_log_line(&self, now: Time) -> Option<u64> {
        let mut entries = self.lock();
        if entries.log_busy_until - now >= LOG_BURST * LOG_INTERVAL {
            entries.unlogged += 1;
            return None;
        }
        entries.log_busy_until = entries.log_busy_until.max(now) + LOG_INTERVAL;
        Some(std::mem::take(&mut entries.unlogged))
    }

    /// Adds to the figures of this second since the clock's origin.
    pub fn add_figures(&self, second: u64, figures: Figures) {
        let Entries { recent, older, .. } = &mut *self.lock();
        add_to(recent, second, figures);
        while let Some(&(start, figures)) =
            recent.front().filter(|(start, _)| start + RECENT_SECONDS < second)
        {
            recent.pop_front();
            add_to(older, start - start % LONG_PERIOD, figures);
        }
        older.drain(..older.partition_point(|(start, _)| start + KEPT_SECONDS < second));
    }

    /// The wall clock is read only here, so a router that has set its clock late still tells the right times.
    pub fn read(&self, agent: &str, now: Time) -> History {
        // The words are made from a copy, as the event loop may be waiting to write.
        let Entries { events, recent, older, .. } = self.lock().clone();
        let wall_clock = SystemTime::now();
        let event = |Entry { start, flow, happening }| {
            let age = now - start;
            let time = wall_clock.checked_sub(age).unwrap_or(wall_clock).max(SystemTime::UNIX_EPOCH);
            let frames = match happening {
                Happening::Incident(incident) => (incident.late_frames, incident.broken_frames),
                _ => (0, 0),
            };
            HistoryEvent {
                time: humantime::format_rfc3339_millis(time).to_string(),
                age_seconds: age.as_secs_f64(),
                agent: agent.into(),
                flow: flow.to_string(),
                kind: happening.kind().into(),
                duration_ms: happening.duration().as_millis() as f64,
                cause: happening.cause().map(Into::into),
                late_frames: frames.0,
                broken_frames: frames.1,
                text: happening.to_string(),
            }
        };
        let first_recent = recent.front().map_or(u64::MAX, |&(start, _)| start);
        let period = |(start, figures): (u64, Figures), seconds: u64| Period {
            age_seconds: (now - Time::ZERO).as_secs_f64() - start as f64,
            seconds: seconds as f64,
            figures,
        };
        let older = older.into_iter().map(|it| period(it, LONG_PERIOD.min(first_recent - it.0)));
        let periods = older.chain(recent.into_iter().map(|it| period(it, 1)));
        let periods = periods.filter(|period| period.age_seconds <= KEPT_SECONDS as f64).collect();
        let agents = vec![AgentFigures { name: agent.into(), periods }];
        History::default().merge(History { events: events.into_iter().map(event).collect(), agents })
    }

    fn lock(&self) -> MutexGuard<'_, Entries> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn add_to(periods: &mut VecDeque<(u64, Figures)>, start: u64, figures: Figures) {
    match periods.back_mut() {
        // A flow that has paused brings its last second late.
        Some((latest, sum)) if *latest >= start => *sum = sum.plus(figures),
        _ => periods.push_back((start, figures)),
    }
}
