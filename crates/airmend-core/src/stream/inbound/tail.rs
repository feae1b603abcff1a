//! Notices that the end of a frame is missing, by the RTP marker that has not come.
//!
//! The packet may only be slow, so it is not taken for lost. The sender is told, and answers with a repair symbol or a
//! probe. Neither can overtake the packet, so either settles it.

use core::time::Duration;

use airmend_media::Rtp;

use super::pause::LongestPause;
use crate::time::{Time, ms};

/// The marker is overdue after twice the longest recent pause within a frame, and this much for the hosts' wake-ups.
const LEAST_WAIT: Duration = ms(2);

/// How often one frame's tail is asked after. The next frame shows the loss in any case.
const TRIES: u8 = 2;

/// How a packet follows the newest before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Next,
    AfterGap,
    /// It was known to be missing, so its wait says nothing of the camera's pace.
    Repair,
}

#[derive(Clone, Copy, Debug)]
struct Newest {
    arrived: Time,
    timestamp: u32,
    marker: bool,
}

#[derive(Debug, Default)]
pub(crate) struct TailWatch {
    newest: Option<Newest>,
    /// Whether the stream sets the marker on the last packet of each frame. Sound and MPEG-TS do not.
    marks_frames: bool,
    longest_pause: LongestPause,
    /// The pause before the newest frame.
    pub frame_pause: Duration,
    /// Whether the sender has said, since the newest packet, where the stream ends.
    is_probed: bool,
    tries: u8,
    retry_at: Time,
}

impl TailWatch {
    /// Takes in a packet that moves the stream on.
    pub fn on_newest(&mut self, now: Time, rtp: &Rtp<'_>, step: Step) {
        self.is_probed = false;
        let packet = Newest { arrived: now, timestamp: rtp.timestamp(), marker: rtp.marker() };
        let Some(previous) = self.newest.replace(packet) else { return };
        if previous.timestamp == packet.timestamp {
            if step != Step::Repair {
                self.longest_pause.add(now - previous.arrived);
            }
            return;
        }
        self.tries = 0;
        self.frame_pause = now - previous.arrived;
        if step == Step::Next {
            self.marks_frames = previous.marker;
        }
    }

    /// When to ask after the tail, if the newest packet is not its frame's last.
    pub fn deadline(&self) -> Option<Time> {
        let may_ask = self.marks_frames && !self.is_probed && self.tries < TRIES;
        let newest = self.newest.filter(|newest| may_ask && !newest.marker)?;
        Some((newest.arrived + 2 * self.longest_pause.get() + LEAST_WAIT).max(self.retry_at))
    }

    pub fn on_asked(&mut self, retry_at: Time) {
        self.tries += 1;
        self.retry_at = retry_at;
    }

    pub fn on_probe(&mut self) {
        self.is_probed = true;
    }
}
