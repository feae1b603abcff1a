//! The rate at which media is sent.

use crate::time::Time;

/// Media is counted over this many seconds at a time.
const PERIOD: f64 = 0.5;

/// The weight of a new period. Key frames come every few periods, so one must not count for much.
const GAIN: f64 = 0.3;

#[derive(Debug, Default)]
pub(super) struct Load {
    pub packet_rate: f64,
    pub byte_rate: f64,
    /// When the flow began.
    pub first_media: Option<Time>,
    period_start: Time,
    packets: f64,
    bytes: f64,
}

impl Load {
    pub fn on_media(&mut self, now: Time, ip_bytes: usize) {
        if self.first_media.is_none() {
            self.first_media = Some(now);
            self.period_start = now;
        }
        let seconds = (now - self.period_start).as_secs_f64();
        if seconds >= PERIOD {
            let gain = if self.packet_rate == 0.0 { 1.0 } else { GAIN };
            self.packet_rate += gain * (self.packets / seconds - self.packet_rate);
            self.byte_rate += gain * (self.bytes / seconds - self.byte_rate);
            self.period_start = now;
            self.packets = 0.0;
            self.bytes = 0.0;
        }
        self.packets += 1.0;
        self.bytes += ip_bytes as f64;
    }
}
