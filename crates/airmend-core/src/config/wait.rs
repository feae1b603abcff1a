//! The longest that video is held behind a gap, from the settings of the two ends.

use core::time::Duration;

use super::format::Format;
use super::{ReceiverConfig, SenderConfig};
use crate::time::ms;
use crate::wire::{LATENCY_RANGE, WaitSetting};

/// Long enough to make a roam or a scan good, and shorter than most cameras take from one key frame to the next.
const USUAL_MAX_WAIT: Duration = ms(1000);

impl WaitSetting {
    /// A `latency` other than the usual one is a bound that the user has set, and holds unless `max_wait` lifts it.
    fn new(latency: Duration, is_latency_given: bool, max_wait: Option<Duration>) -> Self {
        let bound = Some(latency).filter(|&latency| latency != Format::Native.usual_latency());
        Self {
            given: max_wait.or(bound),
            declares_video: max_wait > Some(latency),
            has_default_latency: bound.is_none() && !is_latency_given,
        }
    }

    /// What both ends keep to. A value that one was given beats the other's default, and the shorter of two holds.
    pub(crate) fn agree(self, other: Self) -> Self {
        let given = self.given.into_iter().chain(other.given).min();
        Self {
            given,
            declares_video: self.declares_video || other.declares_video,
            has_default_latency: self.has_default_latency && other.has_default_latency,
        }
    }

    pub(crate) fn duration(self) -> Duration {
        self.given.unwrap_or(USUAL_MAX_WAIT)
    }
}

impl SenderConfig {
    pub(crate) fn wait(&self) -> WaitSetting {
        WaitSetting::new(self.latency, self.is_latency_given, self.max_wait)
    }
}

impl ReceiverConfig {
    pub(crate) fn wait(&self) -> WaitSetting {
        WaitSetting::new(self.latency, self.is_latency_given, self.max_wait)
    }

    /// The longest budget that it takes from a sender.
    pub(crate) fn longest_latency(&self) -> Duration {
        if self.wait().has_default_latency { self.longest_wait() } else { self.latency }
    }

    /// The longest that any packet can be held, whatever the sender asks for.
    pub fn longest_wait(&self) -> Duration {
        self.wait().given.unwrap_or(*LATENCY_RANGE.end())
    }
}
