//! A trouble that is over, and its way from a receiver to both operators.

use alloc::collections::VecDeque;
use core::time::Duration;

use crate::time::Time;

/// The most incidents that wait for the caller. Older ones make way.
const MAX_WAITING: usize = 16;

/// Each incident goes with this many reports, as one may be lost.
const TELLINGS: u8 = 3;

/// What has happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum IncidentKind {
    /// Nothing crossed the link, though the camera sent.
    Silence,
    /// Frames in a row were late or broken.
    Freeze,
    /// The link carried less than the stream.
    Dip,
}

impl IncidentKind {
    /// Every kind, in the order of their numbers on the wire.
    pub(crate) const ALL: [Self; 3] = [Self::Silence, Self::Freeze, Self::Dip];
}

/// Why it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// The link held everything, and then delivered it.
    Stall,
    /// The link lost everything.
    Outage,
    /// Packets waited in the link's queue, or were shed for it.
    Queue,
    /// Packets were lost on the link, and their repair came late or never.
    Loss,
    /// Packets never reached the sender.
    BeforeSender,
}

impl Cause {
    pub(crate) const ALL: [Self; 5] =
        [Self::Stall, Self::Outage, Self::Queue, Self::Loss, Self::BeforeSender];
}

/// One trouble of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Incident {
    /// What it was.
    pub kind: IncidentKind,
    /// Its cause.
    pub cause: Cause,
    /// When it began.
    pub start: Time,
    /// How long it lasted.
    pub duration: Duration,
    /// For a freeze, the frames that were whole, but after their deadline.
    pub late_frames: u16,
    /// And those that lacked a part of their own or of a reference.
    pub broken_frames: u16,
}

impl Incident {
    pub(crate) fn new(kind: IncidentKind, cause: Cause, start: Time, duration: Duration) -> Self {
        Self { kind, cause, start, duration, late_frames: 0, broken_frames: 0 }
    }

    /// When it was over.
    pub fn end(&self) -> Time {
        self.start + self.duration
    }
}

/// An incident as it crosses the link. The two clocks differ, so its age stands for its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Notice {
    pub number: u16,
    pub age: Duration,
    pub incident: Incident,
}

#[derive(Debug)]
pub(crate) struct IncidentLog {
    waiting: VecDeque<Incident>,
    /// At a receiver, the latest incidents, each with how often it is still to be told.
    untold: VecDeque<(Notice, u8)>,
    /// The number of the latest incident and, at a sender, the session of the receiver that has told of it.
    latest: (u16, u32),
}

impl Default for IncidentLog {
    /// It has all its room from the start, so that trouble on the link allocates nothing.
    fn default() -> Self {
        Self {
            waiting: VecDeque::with_capacity(MAX_WAITING),
            untold: VecDeque::with_capacity(MAX_WAITING),
            latest: (0, 0),
        }
    }
}

impl IncidentLog {
    /// Takes an incident that this receiver has found.
    pub fn add(&mut self, incident: Incident) {
        self.latest.0 = self.latest.0.wrapping_add(1);
        push_bounded(&mut self.waiting, incident);
        push_bounded(
            &mut self.untold,
            (Notice { number: self.latest.0, age: Duration::ZERO, incident }, TELLINGS),
        );
    }

    /// The notices for one report. Call it with each index from zero, until it returns nothing.
    pub fn tell(&mut self, now: Time, index: usize) -> Option<Notice> {
        if index == 0 {
            self.untold.retain(|&(_, tellings)| tellings > 0);
        }
        let (notice, tellings) = self.untold.get_mut(index)?;
        *tellings -= 1;
        Some(Notice { age: now - notice.incident.start, ..*notice })
    }

    /// Takes a receiver's notice, unless it is a repeat.
    pub fn hear(&mut self, now: Time, receiver: u32, notice: &Notice) {
        let (number, teller) = self.latest;
        if teller != receiver || (notice.number.wrapping_sub(number) as i16) > 0 {
            self.latest = (notice.number, receiver);
            push_bounded(&mut self.waiting, Incident { start: now.before(notice.age), ..notice.incident });
        }
    }

    pub fn pop(&mut self) -> Option<Incident> {
        self.waiting.pop_front()
    }
}

fn push_bounded<T>(queue: &mut VecDeque<T>, item: T) {
    if queue.len() == MAX_WAITING {
        queue.pop_front();
    }
    queue.push_back(item);
}
