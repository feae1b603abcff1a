//! Whether the oldest frame that waits is sent, is shed, or waits on.

use core::time::Duration;

use super::frames::{Fate, Frame, Frames, References};
use crate::config::Priority;
use crate::link::model::PathEstimate;
use crate::time::{Time, ms};

/// Frames wait here while the link's queue is longer than this share of the budget, within these bounds. A shorter queue
/// would run dry between two reports. A longer one only commits frames that could still have been dropped.
const QUEUE_SHARE: f64 = 0.4;
const MIN_QUEUE: Duration = ms(30);
const MAX_QUEUE: Duration = ms(150);

/// The rest of a GOP is dropped once it is this far past the budget, unless it is about to catch up. It keeps what is
/// shown within a second at the default budget, with room for a link that slows down further.
const MAX_LATENESS: Duration = ms(600);

/// The same, for an encoder that can be asked for a key frame, which takes about this long to come.
const MAX_LATENESS_IF_ASKING: Duration = ms(250);

/// A backlog that will be gone this soon is kept however old it is. That is how a stall on a fast link ends.
const CATCH_UP: Duration = ms(500);

/// No frame waits for room for longer than this beyond the budget.
const LONGEST_HOLD: Duration = ms(2200);

/// How long a frame's first packets wait for the one that says what it is. That follows in the same burst.
const HEADER_WAIT: Duration = ms(40);

/// A waiting frame looks at the queue again within these times. Reports come in between.
const MIN_RECHECK: Duration = ms(1);
const MAX_RECHECK: Duration = ms(20);

/// What the rules know of the link at one moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outlook {
    pub now: Time,
    pub latency: Duration,
    /// How long a packet sent now would wait behind our own.
    pub queue_ahead: Duration,
    /// How long it would wait behind other traffic too.
    pub cross_delay: Duration,
    /// The IP bytes a second that the link carries. It is infinite if that is not known.
    pub delivery_rate: f64,
    /// The IP bytes a second that the camera makes.
    pub media_rate: f64,
    /// That of the stream that looks at it.
    pub priority: Priority,
}

impl Outlook {
    pub fn new(now: Time, path: &PathEstimate, priority: Priority) -> Self {
        Self {
            now,
            latency: path.latency,
            // Without a rate, nothing would tell when a queue has drained. A silence counts for nothing, since only the way
            // back may have failed, and what an outage takes can be sent again.
            queue_ahead: path.delivery_rate.map_or(Duration::ZERO, |_| path.forecast_queue(now)),
            cross_delay: path.cross_delay,
            delivery_rate: path.delivery_rate.unwrap_or(f64::INFINITY),
            media_rate: path.byte_rate,
            priority,
        }
    }

    fn time_to_room(&self) -> Duration {
        let usual = self.latency.mul_f64(QUEUE_SHARE).clamp(MIN_QUEUE, MAX_QUEUE);
        // A stream that fills the queue to its own limit keeps those with lower limits waiting.
        match self.priority {
            Priority::Low => (self.queue_ahead + self.cross_delay).saturating_sub(usual / 2),
            // In a shared queue, a frame that waits here loses its place to other traffic.
            Priority::Normal => self.queue_ahead.saturating_sub(self.cross_delay + usual),
            Priority::High => self.queue_ahead.saturating_sub(self.cross_delay + usual * 3 / 2),
        }
    }

    /// When this many bytes will have crossed the link, if they are sent now.
    fn delivers_at(&self, bytes: usize) -> Time {
        let sending = Duration::try_from_secs_f64(bytes as f64 / self.delivery_rate);
        self.now + self.queue_ahead + sending.unwrap_or(Duration::MAX)
    }

    fn catches_up(&self, backlog: usize) -> bool {
        backlog as f64 <= (self.delivery_rate - self.media_rate) * CATCH_UP.as_secs_f64()
    }
}

/// Whether frames may wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Urgency {
    Normal,
    /// The queue is full, or the sender is about to exit.
    Now,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Decision {
    Settle(Fate),
    WaitUntil(Time),
}

/// Decides on the oldest frame that waits, if one does.
pub(super) fn decide(frames: &Frames, link: &Outlook, urgency: Urgency) -> Option<Decision> {
    let frame = frames.waiting().next()?;
    let references = frames.references();
    if frame.dependency.is_some_and(|dependency| !references.suffice_for(dependency)) {
        return Some(Decision::Settle(Fate::Shed));
    }
    if urgency == Urgency::Normal
        && let Some(until) = wait(frames, frame, link)
    {
        return Some(Decision::WaitUntil(until));
    }
    let has_waited = frame.arrived < link.now;
    Some(Decision::Settle(if has_waited && is_in_the_way(frames, frame, link) {
        Fate::Shed
    } else {
        Fate::Sent
    }))
}

/// When to look at a frame again, if it has to wait.
fn wait(frames: &Frames, frame: &Frame, link: &Outlook) -> Option<Time> {
    // Where no reference may be dropped, a longer hold would only add to the link's own delay.
    let longest_hold = if frames.key_frames.are_expected(link.now) { LONGEST_HOLD } else { Duration::ZERO };
    let time_to_room = link.time_to_room();
    if !time_to_room.is_zero() && link.now - frame.arrived < link.latency + longest_hold {
        return Some(link.now + time_to_room.clamp(MIN_RECHECK, MAX_RECHECK));
    }
    let may_be_undecodable = frame.dependency.is_none() && frames.references() != References::Whole;
    let is_open = frames.waiting().len() == 1;
    Some(frame.arrived + HEADER_WAIT).filter(|&until| may_be_undecodable && is_open && link.now < until)
}

/// Whether a frame would be late, and the frames after it are better off without it and all that depends on it.
fn is_in_the_way(frames: &Frames, frame: &Frame, link: &Outlook) -> bool {
    let Some(dependency) = frame.dependency else { return false };
    let delivered = link.delivers_at(frame.bytes);
    let lateness = (delivered - frame.arrived).saturating_sub(link.latency);
    if lateness.is_zero() {
        return false;
    }
    if !dependency.is_needed {
        return true;
    }

    let mut backlog = frame.bytes;
    for later in frames.waiting().skip(1) {
        backlog += later.bytes;
        if later.is_key() {
            return link.delivers_at(backlog) - later.arrived > link.latency;
        }
    }
    // The newest key frame is the best that there is to show.
    let key_frames = &frames.key_frames;
    if frame.is_key() || !key_frames.are_expected(link.now) {
        return false;
    }
    // An upper layer is then gone until the next key frame, so the lower it is, the later it must be.
    let is_layer_late = lateness * dependency.temporal_layer.into() > link.latency;
    let delays_key_frame = key_frames.next_at(link.now).is_some_and(|due| due < delivered);
    let max_lateness = if key_frames.can_ask() { MAX_LATENESS_IF_ASKING } else { MAX_LATENESS };
    (is_layer_late || delays_key_frame || lateness > max_lateness) && !link.catches_up(backlog)
}
