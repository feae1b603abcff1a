//! Keeps a key frame from waiting behind older gaps, where a standing queue has already used most of its budget.
//!
//! An answer to a NACK, and a refusal too, would cross that queue once more. So the word goes with the key frame.

use alloc::vec::Vec;

use airmend_media::Importance;

use crate::policy::interface::{Action, PolicyContext};

#[derive(Debug, Default)]
pub(super) struct KeyFramePriority {
    /// The first number of the latest frame. Where frames show only by their size, a key frame is known some packets in.
    frame_start: u64,
    /// The first number of the latest key frame.
    key_frame_start: Option<u64>,
}

impl KeyFramePriority {
    pub fn on_media(&mut self, context: &PolicyContext<'_>, number: u64, actions: &mut Vec<Action>) {
        let label = context.sent[number].label;
        if label.starts_frame {
            self.frame_start = number;
        }
        if label.importance != Importance::Key || self.key_frame_start == Some(self.frame_start) {
            return;
        }
        let previous = self.key_frame_start.replace(self.frame_start);
        let path = context.path;
        let queue = path.cross_delay.max(path.standing_delay);
        if let Some(previous) = previous
            && !path.group
            && 2 * queue > path.latency
        {
            actions.push(Action::Abandon(
                previous.max(context.sent.first()).min(self.frame_start)..self.frame_start,
            ));
        }
    }
}
