//! The longest that video is held behind a gap, from the settings of the two ends.

use core::time::Duration;

use super::ReceiverConfig;
use super::format::Format;
use crate::time::ms;
use crate::wire::{LATENCY_RANGE, WaitSetting};

/// Long enough to make a roam or a scan good, and shorter than most cameras take from one key frame to the next.
const USUAL_MAX_WAIT: Duration = ms(1000);

impl WaitSetting {
    /// A `latency` other than the usual one is a bound that the user has set, and holds unless `max_wait` lifts it.
    pub(crate) fn new(latency: Duration, max_wait: Option<Duration>) -> Self {
        let bound = Some(latency).filter(|&latency| latency != Format::Native.usual_latency());
        Self { given: max_wait.or(bound), declares_video: max_wait > Some(latency) }
    }

    /// What both ends keep to. A value that one was given beats the other's default, and the shorter of two holds.
    pub(crate) fn agree(self, other: Self) -> Self {
        let given = self.given.into_iter().chain(other.given).min();
        Self { given, declares_video: self.declares_video || other.declares_video }
    }

    pub(crate) fn duration(self) -> Duration {
        self.given.unwrap_or(USUAL_MAX_WAIT)
    }
}

impl ReceiverConfig {
    /// The longest that any packet can be held, whatever the sender asks for.
    pub fn longest_wait(&self) -> Duration {
        WaitSetting::new(self.latency, self.max_wait).given.unwrap_or(*LATENCY_RANGE.end())
    }
}
