//! Measures the bit rate that a camera sends.

use std::time::Duration;

use airmend_core::{Sender, Time};

/// It holds a key frame of most cameras.
const PERIOD: Duration = Duration::from_secs(2);

/// UDP's header with that of IPv4, and with that of IPv6.
const HEADER_BYTES: [u64; 2] = [28, 48];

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
    /// Counts the media that the sender has taken since the last call. Returns the rate of a period that has ended.
    pub fn update(&mut self, now: Time, sender: &Sender) -> Option<u64> {
        let stats = sender.stats();
        let total_bytes =
            stats.source_bytes - stats.sources * HEADER_BYTES[usize::from(sender.config().ipv6)];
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
