//! The rate at which media is sent, and the queue that its bursts build.

use core::time::Duration;

use super::congestion::Extremes;
use crate::time::{Time, ms, seconds};

/// Media is counted over this many seconds at a time.
const PERIOD: f64 = 0.5;

/// The weight of a new period. Key frames come every few periods, so one must not count for much.
const GAIN: f64 = 0.3;

/// A stream starts with a key frame, which would count for too much in the first period. So that starts this much later.
const FIRST_FRAME: Duration = ms(30);

/// While that frame arrives, nothing shows how large it is. It is taken to be this many times what has come.
const FIRST_FRAME_GROWTH: f64 = 1.5;

/// The largest backlog is remembered for one to two of these, which spans the key frames of most cameras.
const PEAK_MEMORY: Duration = ms(4000);

#[derive(Debug, Default)]
pub(super) struct Load {
    pub packet_rate: f64,
    pub byte_rate: f64,
    /// When the flow began.
    pub first_media: Option<Time>,
    period_start: Time,
    packets: f64,
    bytes: f64,
    /// The bytes that would wait for the link if the media were all that it carried.
    backlog: f64,
    backlogs: Extremes,
    last_media: Time,
}

impl Load {
    /// The longest queue that the media alone has recently built on a link of this rate.
    pub fn burst_delay(&self, now: Time, link_rate: Option<f64>) -> Duration {
        let bytes =
            self.backlogs.greatest() * if self.is_first_frame(now) { FIRST_FRAME_GROWTH } else { 1.0 };
        seconds(link_rate.map_or(0.0, |rate| bytes / rate))
    }

    /// `link_rate` is in IP bytes a second.
    pub fn on_media(&mut self, now: Time, ip_bytes: usize, link_rate: Option<f64>) {
        let pause = now - core::mem::replace(&mut self.last_media, now);
        // The first frame is over before its link's rate can be known. After it, a backlog at no known rate means nothing.
        let unknown = if self.is_first_frame(now) { 0.0 } else { f64::MAX };
        let drained = link_rate.map_or(unknown, |rate| rate * pause.as_secs_f64());
        self.backlog = (self.backlog - drained).max(0.0) + ip_bytes as f64;
        self.backlogs.add(now, PEAK_MEMORY, self.backlog);

        if self.first_media.is_none() {
            self.first_media = Some(now);
            self.period_start = now + FIRST_FRAME;
        }
        if now < self.period_start {
            return;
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

    fn is_first_frame(&self, now: Time) -> bool {
        self.first_media.is_none_or(|first| now - first < FIRST_FRAME)
    }
}
