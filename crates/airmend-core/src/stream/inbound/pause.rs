//! How long to wait for the next packet of a burst.

use core::time::Duration;

/// A pause fades by this part with each packet, so that it outlasts a few aggregates of a Wi-Fi radio.
const FADE: u32 = 256;

/// The longest recent pause between two packets of a burst.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LongestPause(Duration);

impl LongestPause {
    pub fn add(&mut self, pause: Duration) {
        self.0 = pause.max(self.0 - self.0 / FADE);
    }

    pub fn get(self) -> Duration {
        self.0
    }
}
