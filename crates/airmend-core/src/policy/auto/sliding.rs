//! FEC in advance, over all media packets that are still within the budget, spread evenly in time.
//!
//! While a media packet is in the window, as many symbols go by as a block of the window's size would need. Unlike a
//! block's, they also serve its neighbours on both sides, and no one fade can take them all.

use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use airmend_gf::MAX_WINDOW;

use super::room::{costs_more_than_it_saves, has_room_for, margin};
use crate::fec::{MAX_STRIDE, Window};
use crate::policy::interface::{Action, PolicyContext};
use crate::policy::precedence::Rank;
use crate::time::{Time, is_due, ms};

/// The pace is worked out again this soon after new media packets, and at least this many times in a window's span.
const AFTER_MEDIA: Duration = ms(1);
const STEPS: u32 = 8;

/// FEC takes no more than this of what the media leaves of the link. The rest drains the queue behind each key frame.
const SHARE_OF_SPARE: f64 = 1.0 / 3.0;

#[derive(Debug, Default)]
pub(super) struct SlidingFec {
    due: Option<Time>,
    /// Symbols a second, since `updated`.
    pace: f64,
    updated: Time,
    /// Symbols that are owed.
    credit: f64,
    /// Which of the interleaved windows is next.
    turn: u64,
}

impl SlidingFec {
    pub fn on_media(&mut self, context: &PolicyContext<'_>) {
        if self.due.is_some_and(|due| due <= context.now + AFTER_MEDIA)
            || context.mode.sliding_certainty() == 0.0
        {
            return;
        }
        if self.due.is_none() {
            self.pace = 0.0;
            self.credit = 0.5;
        }
        self.due = Some(context.now + AFTER_MEDIA.min(context.path.latency / 4));
    }

    pub fn deadline(&self) -> Option<Time> {
        self.due
    }

    pub fn on_timeout(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        if !is_due(self.due, context.now) {
            return;
        }
        let path = context.path;
        let certainty = context.mode.sliding_certainty();
        // A little is kept back for the time that the symbol itself takes.
        let span = (path.latency * 31 / 32)
            .saturating_sub(path.standing_delay.max(path.cross_delay))
            .max(path.latency / 4);
        let end = context.sent.end();
        let first = context
            .sent
            .partition_point(|sent| context.now - sent.at > span)
            .max(end.saturating_sub((MAX_WINDOW * MAX_STRIDE) as u64));
        if first == end || certainty == 0.0 {
            self.due = None;
            return;
        }
        let stride = ((end - first) as usize).div_ceil(MAX_WINDOW);
        self.credit += self.pace * (context.now - self.updated).min(span).as_secs_f64();
        while self.credit >= 0.999 {
            self.credit -= 1.0;
            self.turn += 1;
            if costs_more_than_it_saves(context) {
                continue;
            }
            actions.extend(
                self.window(context, first..end, stride).map(|window| Action::Repair { window, count: 1 }),
            );
        }

        let is_worthy = |rank| has_room_for(context, rank);
        let packets = if is_worthy(Rank::Disposable) {
            (end - first) as f64
        } else {
            context.sent.range(first..end).filter(|(_, sent)| is_worthy(Rank::of(sent.label))).count() as f64
        };
        let interleaved = stride as f64;
        // Each of the interleaved windows can fail, so each must be surer.
        let certainty = certainty * (1.0 + 0.2 * libm::log(interleaved));
        let symbols = interleaved
            * margin(packets / interleaved, path.loss, (path.burst / interleaved).max(1.0), certainty);
        self.pace = if packets == 0.0 { 0.0 } else { symbols * path.headroom / span.as_secs_f64() };
        if let Some(spare) = path.spare_share().filter(|_| !path.group) {
            self.pace = self.pace.min(SHARE_OF_SPARE * spare * path.packet_rate);
        }
        self.updated = context.now;
        let next_symbol = Duration::try_from_secs_f64((1.0 - self.credit) / self.pace).unwrap_or(span);
        self.due = Some(context.now + next_symbol.min(span / STEPS).max(Duration::from_micros(250)));
    }

    /// The window whose turn it is. Short of room, it leaves out frames that matter less.
    fn window(&self, context: &PolicyContext<'_>, numbers: Range<u64>, stride: usize) -> Option<Window> {
        let first = numbers
            .clone()
            .take(stride)
            .find(|number| number % stride as u64 == self.turn % stride as u64)?;
        Window::interleaved(first, numbers.end, stride)
            .retain(|number| has_room_for(context, Rank::of(context.sent[number].label)))
    }
}
