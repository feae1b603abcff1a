//! Lets the packets of a frame gather, since most of an agent's CPU time goes on waking.

use std::time::Duration;

use airmend_core::Time;
use airmend_media::Rtp;

/// The pause is this share of the budget, and stays well below the millisecond that the sender takes for a burst's end.
const BUDGET_SHARE: u32 = 100;
const LONGEST_PAUSE: Duration = Duration::from_micros(600);

/// A frame is cut into full packets, and only its last is shorter. So are sound and commands.
const FULL_PACKET: usize = 1000;

/// A batch this large has paid for its wake, and more may be waiting.
const LARGE_BATCH: usize = 16;

#[derive(Debug, Default)]
pub(crate) struct Burst {
    last_read: Time,
    pause: Option<Duration>,
}

impl Burst {
    /// Takes note of a batch of this many datagrams that are forwarded, by its last.
    pub fn on_batch(&mut self, now: Time, count: usize, last: &[u8], latency: Duration) {
        self.on_copies(now, count, latency);
        let goes_on = last.len() >= FULL_PACKET && !Rtp::parse(last).is_some_and(|rtp| rtp.marker());
        self.pause.take_if(|_| !goes_on);
    }

    /// The same for datagrams that have left already. A pause delays none of them, so it may follow a frame's last too.
    pub fn on_copies(&mut self, now: Time, count: usize, latency: Duration) {
        let pause = (latency / BUDGET_SHARE).min(LONGEST_PAUSE);
        // A stream that is sent evenly would bring nothing in the pause, which would then only add a wake.
        let is_dense = now - std::mem::replace(&mut self.last_read, now) < pause / 2 || count > 1;
        // Other systems sleep for a millisecond or more.
        self.pause = (cfg!(target_os = "linux") && is_dense && count < LARGE_BATCH).then_some(pause);
    }

    pub fn take_pause(&mut self) -> Option<Duration> {
        self.pause.take()
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    const LATENCY: Duration = Duration::from_millis(100);

    /// The pause after a batch that comes this many microseconds after the one before.
    fn pause(micros: u64, count: usize, last: &[u8], latency: Duration) -> Option<Duration> {
        let mut burst = Burst::default();
        burst.on_batch(Time::ZERO + Duration::from_micros(micros), count, last, latency);
        burst.take_pause()
    }

    #[test]
    fn only_the_middle_of_a_dense_frame_brings_a_pause() {
        let [middle, marked] = [96, 0x80 | 96].map(|kind| [&[0x80, kind][..], &[0; 1198]].concat());
        assert_eq!(pause(100, 1, &middle, LATENCY), Some(LONGEST_PAUSE));
        assert_eq!(pause(10, 1, &middle, LATENCY / 10), Some(Duration::from_micros(100)));
        assert_eq!(pause(100, 1, &marked, LATENCY), None);
        assert_eq!(pause(100, 1, b"steer left", LATENCY), None);
        assert_eq!(pause(2000, 1, &middle, LATENCY), None);
        assert_eq!(pause(100, 64, &middle, LATENCY), None);
    }
}
