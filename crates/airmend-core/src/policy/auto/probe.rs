//! Finds a loss at the end of a burst, which no later media packet would show in time.
//!
//! A probe after each frame would be 7% of a 4 Mbit/s stream's packets, and half of a stream of sound. So on a calm link it
//! is withheld, if the next frame is due soon enough. The receiver speaks up when it misses a frame's marker. On a link that
//! loses nothing, that alone will do for frames that are far apart.

use alloc::vec::Vec;
use core::time::Duration;

use super::room::{costs_more_than_it_saves, has_room_for_probes};
use crate::fec::Window;
use crate::link::model::CLEAN_LOSS;
use crate::policy::interface::{Action, NackedPackets, PolicyContext, SentPacket};
use crate::policy::precedence::Rank;
use crate::time::{Time, is_due, ms};
use crate::wire::SessionParams;

/// A pause this long ends a burst. It is the announcer's too, so that the two share a packet.
const BURST_GAP: Duration = ms(1);

/// After a NACK the link counts as lossy for this long, which is five reports, whatever they say so far.
const ALERT: Duration = ms(500);

/// Where the stream pauses for less than this part of the budget, the next burst shows a loss soon enough.
const SHORT_PAUSE: u32 = 5;

/// A withheld probe waits this long for the next frame, if the budget allows. That is enough for 25 frames a second.
const NEXT_FRAME: Duration = ms(50);

/// Losses on a calm link are single, so a longer tail than this is more likely held up than lost.
const LONGEST_LOST_TAIL: u64 = 2;

#[derive(Debug, Default)]
pub(super) struct TailProbe {
    due: Option<Time>,
    first_media: Option<Time>,
    last_media: Option<Time>,
    /// The usual length of the stream's pauses, as far as the budget, and the whole length of the latest.
    pause: Duration,
    last_pause: Duration,
    /// The receiver knows of all numbers before this.
    accounted: u64,
    /// The first number of the latest burst.
    burst_start: u64,
    /// When a packet was last asked for.
    last_nack: Option<Time>,
    /// Whether the frame before this one ended with an RTP marker, and whether the newest packet has one.
    marks_frames: bool,
    is_marked: bool,
    /// Whether the probe that is due waits for the stream to pause for longer than usual.
    is_withheld: bool,
    /// When the receiver asked for one, if that is yet to be sent.
    asked_at: Option<Time>,
}

impl TailProbe {
    pub fn on_media(&mut self, context: &PolicyContext<'_>, number: u64) {
        let sent = &context.sent[number];
        let latency = context.path.latency;
        self.first_media.get_or_insert(sent.at);
        let pause = self.last_media.replace(sent.at).map_or(latency, |last| sent.at - last);
        if pause >= BURST_GAP {
            self.last_pause = pause;
            let pause = pause.min(latency);
            self.pause = if self.pause.is_zero() { pause } else { (self.pause * 7 + pause) / 8 };
            self.burst_start = number;
        }
        let was_marked = core::mem::replace(&mut self.is_marked, sent.label.ends_frame);
        if sent.label.starts_frame {
            self.marks_frames = was_marked;
        }

        let slack = context.mode.slack_without_probes(context.path);
        // A frame of one packet leaves the receiver nothing to miss a marker by.
        let is_watched = self.marks_frames && !(sent.label.starts_frame && sent.label.ends_frame);
        let is_lossy = self.was_nacked_within(SessionParams::LOSS_MEMORY, context.now);
        let is_next_frame_soon = self.pause < slack && (is_watched || !is_lossy);
        // The receiver goes by a shorter pause, since its arrivals are less even.
        let is_sparse = self.last_pause > SessionParams::sparse_pause(latency) * 3 / 2;
        let is_marker_enough =
            is_watched && is_sparse && !slack.is_zero() && context.path.is_clean() && !is_lossy;
        self.is_withheld = !context.is_announced && (is_next_frame_soon || is_marker_enough);
        let wait = if self.is_withheld && is_next_frame_soon {
            self.next_frame_wait().min(slack)
        } else if self.is_withheld {
            self.last_pause * 3 / 2
        } else if self.pause < latency / SHORT_PAUSE {
            self.pause * 3 / 2 + BURST_GAP
        } else if sent.label.ends_frame {
            Duration::ZERO
        } else {
            BURST_GAP
        };
        self.due = Some(sent.at + wait);
    }

    pub fn on_nack(
        &mut self,
        context: &PolicyContext<'_>,
        nack: &NackedPackets<'_>,
        actions: &mut Vec<Action>,
    ) {
        self.accounted = nack.accounted.min(context.sent.end());
        if self.accounted == context.sent.end() {
            self.due = None;
        } else if nack.lacks_tail {
            match lost_tail(context, self.accounted) {
                // Unlike a bare copy, a symbol also tells the receiver that the packet was lost and not slow.
                Some(window) => actions.push(Action::Repair { window, count: window.count.into() }),
                None => self.asked_at = Some(context.now),
            }
        }
        if !nack.numbers.is_empty() {
            self.last_nack = Some(context.now);
        }
    }

    pub fn deadline(&self) -> Option<Time> {
        self.asked_at.or(self.due)
    }

    /// On a lossy link the probe itself may be lost, so it is repeated until it is answered.
    pub fn on_timeout(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        if !is_due(self.deadline(), context.now) {
            return;
        }
        let is_overdue = self.asked_at.take().is_none() && self.is_withheld;
        self.due = None;
        let path = context.path;
        let mode = context.mode;
        let has_fec = mode.certainty > 0.0;
        if !mode.uses_nacks
            || path.group && has_fec
            || path.headroom < context.precedence.least_headroom(Rank::BaseLayer)
            || costs_more_than_it_saves(context)
        {
            return;
        }
        // Until something is lost, the estimate is a guess. That is worth answers only for the first key frame.
        let is_starting = self.first_media.is_some_and(|first| context.now - first < path.latency);
        let trusts_estimate = is_starting || self.last_nack.is_some();
        let is_lossy =
            path.loss >= CLEAN_LOSS && trusts_estimate || self.was_nacked_within(ALERT, context.now);
        // If a tail and its probe are both lost, the next burst shows it, unless that is overdue. An announcement would take
        // rounds of its own.
        let slack = mode.slack(path).max(if context.is_announced {
            Duration::ZERO
        } else {
            mode.slack_in_bursts(path)
        });
        let can_wait = self.pause < slack && !is_overdue;
        // FEC names the newest packet too, and so stands in for a lost probe.
        let wants_answer = is_lossy && !has_fec && !can_wait && !path.group && has_room_for_probes(context);
        actions
            .push(Action::Probe { wants_answer, announce_from: Some(self.accounted.max(self.burst_start)) });

        // A repeat that would only wait behind the first is of no use.
        let queued =
            if path.delivery_rate.is_some() { path.queue_ahead(context.now) } else { path.peak_delay / 2 };
        let age = context.now - self.last_media.unwrap_or(context.now);
        let again = context.now + mode.repeat_interval(path, age).max(queued);
        let is_of_use = self.last_media.is_some_and(|last| again + mode.round_trip < last + path.latency);
        self.due = (wants_answer && is_of_use).then_some(again);
        if is_lossy && can_wait {
            // The stream may end here, and then no burst follows.
            self.is_withheld = true;
            self.due = Some(context.now + self.next_frame_wait().min(slack));
        }
    }

    fn next_frame_wait(&self) -> Duration {
        (self.pause * 3 / 2).max(NEXT_FRAME)
    }

    fn was_nacked_within(&self, span: Duration, now: Time) -> bool {
        self.last_nack.is_some_and(|nack| now - nack < span)
    }
}

/// The packets from `first` on, if they are few and should have arrived before the receiver wrote its NACK.
fn lost_tail(context: &PolicyContext<'_>, first: u64) -> Option<Window> {
    let tail = first..context.sent.end();
    let has_had_time = |sent: &SentPacket| context.path.overdue_at(sent.at) <= context.now;
    let is_lost = tail.end - tail.start <= LONGEST_LOST_TAIL
        && tail.clone().all(|number| {
            context.sent.get(number).is_some_and(|sent| sent.is_protected() && has_had_time(sent))
        });
    is_lost.then(|| Window::contiguous(tail))
}
