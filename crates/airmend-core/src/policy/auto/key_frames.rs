//! Tells the receiver where key frames are, so that none is kept waiting for a gap that it does not need.

use alloc::vec::Vec;
use core::ops::Range;

use airmend_media::{FrameType, Importance};

use super::triage::time_to_playout;
use crate::policy::interface::{Action, NackedPackets, PolicyContext};

#[derive(Debug, Default)]
pub(super) struct KeyFrames {
    /// The numbers of the frame that is leaving, and whether its headers have shown it to be a key frame. One that is
    /// merely large may need every frame before it.
    frame: Range<u64>,
    is_key: bool,
    latest: Option<Range<u64>>,
}

impl KeyFrames {
    pub fn on_media(&mut self, context: &PolicyContext<'_>, number: u64, actions: &mut Vec<Action>) {
        let label = context.sent[number].label;
        if label.starts_frame {
            // In MPEG-TS, the datagram that starts a frame may also end the one before.
            self.frame.end = number + 1;
            self.end_frame(context, actions);
            self.frame.start = number;
        }
        self.frame.end = number + 1;
        let is_key = label.kind == Some(FrameType::I) && label.importance == Importance::Key;
        self.is_key |= is_key && self.latest.as_ref().is_none_or(|latest| latest.end <= number);
        if label.ends_frame {
            self.end_frame(context, actions);
        }
    }

    pub fn on_nack(&self, context: &PolicyContext<'_>, nack: &NackedPackets<'_>, actions: &mut Vec<Action>) {
        let oldest = nack.numbers.first().map_or(nack.accounted, |&first| first.min(nack.accounted));
        if self.latest.as_ref().is_some_and(|latest| oldest < latest.start) {
            self.tell(context, actions);
        }
    }

    fn end_frame(&mut self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        if core::mem::take(&mut self.is_key) && self.frame.start > 0 {
            self.latest = Some(self.frame.clone());
            // On a calm link no gap stays open for long, and a NACK would show one in time.
            if !context.path.is_calm {
                self.tell(context, actions);
            }
        }
    }

    fn tell(&self, context: &PolicyContext<'_>, actions: &mut Vec<Action>) {
        let Some(numbers) = self.latest.clone() else { return };
        let slack = context.sent.get(numbers.start).and_then(|first| time_to_playout(context, first));
        actions.push(Action::KeyFrame { numbers, slack: slack.unwrap_or_default() });
    }
}
