//! How many unread packets may wait in the kernel's queue, and whether it may have been full.
//!
//! Packets pass a full queue, so its length is how long a hung agent stalls the streams. The kernel does not count those
//! that pass. But the queue cannot have been full unless that many packets were then read without emptying it.

use std::mem;
use std::ops::RangeInclusive;
use std::time::Duration;

use airmend_core::Time;
use airmend_linux::intercept::Queue;

/// If the agent hangs, packets pass once this much of the streams is waiting, within these numbers of packets.
const LONGEST_STALL: Duration = Duration::from_millis(500);
const LIMITS: RangeInclusive<u32> = 64..=8192;

/// The queue's socket has room for this many full packets at least. Past its room, too, packets pass.
const SURELY_BUFFERED: u32 = 2048;

/// The limit while the streams' rate is not known: half a second at 5 Mbit/s.
const FIRST_LIMIT: u32 = 256;

#[derive(Debug)]
pub(super) struct Backlog {
    limit: u32,
    /// The packets that have been read since the queue was last empty.
    read: u32,
    /// The fewest of those that can have filled it.
    room: u32,
    /// The most that were read at one go lately. A still scene is a slow stream whose key frames are as large as any.
    longest: u32,
    has_fragments: bool,
    /// Packets since `counting_since`.
    packets: u32,
    counting_since: Time,
}

impl Default for Backlog {
    fn default() -> Self {
        Self {
            limit: FIRST_LIMIT,
            read: 0,
            room: FIRST_LIMIT,
            longest: 0,
            has_fragments: false,
            packets: 0,
            counting_since: Time::ZERO,
        }
    }
}

impl Backlog {
    pub fn limit(&self) -> u32 {
        self.limit
    }

    /// How many packets to read next. A batch ends where the queue may have been full, so that no gap from that is in it.
    pub fn next_batch(&self) -> u32 {
        if self.may_have_overflowed() { Queue::BATCH } else { Queue::BATCH.min(self.room - self.read) }
    }

    /// Whether packets may have passed before those that the next batch brings.
    pub fn may_have_overflowed(&self) -> bool {
        self.read >= self.room
    }

    pub fn on_packet(&mut self, is_fragment: bool) {
        self.packets = self.packets.saturating_add(1);
        self.read = self.read.saturating_add(1);
        self.has_fragments |= is_fragment;
    }

    /// The queue has no unread packet, and room for this many.
    pub fn on_drained(&mut self, room: u32) {
        self.longest = self.longest.max(mem::take(&mut self.read));
        self.limit = self.limit.max(self.room_for_bursts());
        self.room = room.min(SURELY_BUFFERED);
    }

    /// The queue has been given another length, with room for the limit.
    pub fn on_resized(&mut self) {
        self.room = self.room.min(self.read.saturating_add(self.limit));
    }

    /// Fits the limit to the streams' rate. Call it about once a second.
    pub fn sweep(&mut self, now: Time) {
        let span = now - mem::replace(&mut self.counting_since, now);
        let packets = mem::take(&mut self.packets);
        // While streams are only starting, or have stopped, their rate is not known.
        let for_rate = if packets > 10 && span < Duration::from_secs(2) {
            (f64::from(packets) * LONGEST_STALL.div_duration_f64(span)) as u32
        } else {
            FIRST_LIMIT
        };
        self.limit = for_rate.max(self.room_for_bursts()).clamp(*LIMITS.start(), *LIMITS.end());
        // It halves in about ten seconds, the longest GOP that is usual.
        self.longest -= self.longest.div_ceil(16);
    }

    fn room_for_bursts(&self) -> u32 {
        // Those who send fragments send a whole image at once, however seldom.
        if self.has_fragments { SURELY_BUFFERED } else { self.longest.saturating_mul(3).min(SURELY_BUFFERED) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Reads a burst in batches, and returns how many of its packets came before any could have passed.
    fn read(backlog: &mut Backlog, burst: u32) -> u32 {
        let (mut left, mut sure) = (burst, 0);
        while left > 0 {
            let batch = backlog.next_batch().min(left);
            sure += if backlog.may_have_overflowed() { 0 } else { batch };
            (0..batch).for_each(|_| backlog.on_packet(false));
            left -= batch;
        }
        backlog.on_drained(backlog.limit());
        sure
    }

    fn trickle(backlog: &mut Backlog, now: &mut Time, seconds: u32, rate: u32) {
        for _ in 0..seconds {
            (0..rate).for_each(|_| _ = read(backlog, 1));
            *now += Duration::from_secs(1);
            backlog.sweep(*now);
            backlog.on_resized();
        }
    }

    #[test]
    fn a_burst_is_trusted_up_to_the_limit_and_no_further() {
        for (rate, limit) in [(50, 64), (150, 75), (1000, 500), (20_000, SURELY_BUFFERED)] {
            let (mut backlog, mut now) = (Backlog::default(), Time::ZERO);
            trickle(&mut backlog, &mut now, 2, rate);
            assert_eq!(read(&mut backlog, 3000), limit);
        }
    }

    #[test]
    fn a_limit_that_rises_during_a_backlog_does_not_hide_an_overflow() {
        let mut backlog = Backlog::default();
        (0..FIRST_LIMIT).for_each(|_| backlog.on_packet(false));
        backlog.sweep(Time::ZERO + Duration::from_millis(10));
        backlog.on_resized();
        assert!(backlog.limit() > FIRST_LIMIT && backlog.may_have_overflowed());
    }

    #[test]
    fn room_for_a_key_frame_outlasts_a_long_gop_and_is_given_back() {
        let (mut backlog, mut now) = (Backlog::default(), Time::ZERO);
        for _ in 0..3 {
            assert_eq!(read(&mut backlog, 200), 200);
            trickle(&mut backlog, &mut now, 10, 50);
        }
        trickle(&mut backlog, &mut now, 60, 50);
        assert_eq!(backlog.limit(), 64);
    }
}
