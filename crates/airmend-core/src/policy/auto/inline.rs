//! FEC within a frame, for a link that both loses packets and stalls.
//!
//! A receiver holds packets behind a gap for one budget at most. A stall that begins while a gap is open outlasts that,
//! and costs the rest of the group of pictures. A gap is open for a round trip at least, and behind a key frame for
//! much longer. A repair symbol after every few packets closes it within their own airtime.

use alloc::vec::Vec;

use airmend_media::Importance;

use super::room::{costs_more_than_it_saves, has_room_for};
use crate::fec::Window;
use crate::policy::interface::{Action, PolicyContext};
use crate::policy::precedence::Rank;

/// Below this loss, a stall meets an open gap so seldom that the FEC would cost more than it saves.
const MIN_LOSS: f64 = 0.01;

/// One symbol follows this many packets. Gaps are then open about a tenth as long as with retransmission alone, and
/// closer symbols lengthen the backlog by more than they gain.
const SPACING: u32 = 4;

/// During a stall symbols add to the backlog, so they are kept to about what will be lost of it. With none, a
/// retransmission would have to wait behind all of it, which may take longer than the budget.
const BACKLOG_SPACING: u32 = 10;

/// Each symbol reaches back this far, so that two close losses are solved by the next ones.
const WINDOW: u64 = 16;

#[derive(Debug, Default)]
pub(super) struct InlineFec {
    /// Packets since the latest symbol.
    uncovered: u32,
}

impl InlineFec {
    pub fn on_media(&mut self, context: &PolicyContext<'_>, number: u64, actions: &mut Vec<Action>) {
        let label = context.sent[number].label;
        if !Self::is_needed(context) || label.importance == Importance::Disposable {
            return;
        }
        self.uncovered += 1;
        let is_due = if context.path.is_silent(context.now) {
            self.uncovered >= BACKLOG_SPACING
        } else {
            self.uncovered >= SPACING || label.ends_frame && self.uncovered > 1
        };
        if is_due {
            let first = (number + 1).saturating_sub(WINDOW).max(context.sent.first());
            // A datagram without a number of its own is of no use to the decoder until it is announced.
            let announce_from = Some(first.max(number.saturating_sub(2 * u64::from(self.uncovered))));
            actions.push(Action::Probe { wants_answer: false, announce_from });
            actions.push(Action::Repair { window: Window::contiguous(first..number + 1), count: 1 });
            self.uncovered = 0;
        }
    }

    fn is_needed(context: &PolicyContext<'_>) -> bool {
        let path = context.path;
        // Where no NACK can be answered in time, the sliding window already does this.
        path.stalls
            && !path.group
            && path.loss >= MIN_LOSS
            && has_room_for(context, Rank::Disposable)
            && !costs_more_than_it_saves(context)
            && context.mode.uses_nacks
    }
}
