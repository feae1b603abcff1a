//! Measures the bit rate that a camera sends.

use std::time::Duration;

use airmend_core::Time;

/// It holds a key frame of most cameras.
const PERIOD: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct RateMeter {
    /// The bits a second of UDP payload in the last whole period.
    pub rate: Option<u64>,
    pub last_media: Time,
    total_bytes: u64,
    period_start: Option<Time>,
    period_bytes: u64,
}

impl RateMeter {
    /// Takes the bytes of UDP payload that the camera has sent so far. Returns the rate of a period that has ended.
    pub fn update(&mut self, now: Time, total_bytes: u64) -> Option<u64> {
        let new_bytes = total_bytes - std::mem::replace(&mut self.total_bytes, total_bytes);
        if new_bytes == 0 {
            return None;
        }
        self.last_media = now;
        let elapsed = now - *self.period_start.get_or_insert(now);
        if elapsed < PERIOD {
            self.period_bytes += new_bytes;
            return None;
        }
        self.rate = Some((8.0 * self.period_bytes as f64 / elapsed.as_secs_f64()) as u64);
        self.period_start = Some(now);
        self.period_bytes = new_bytes;
        self.rate
    }
}
