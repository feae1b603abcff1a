//! Follows an RTP stream's sequence numbers through wraps, outages, leaps, repeats and restarts.
//!
//! The sender and the receiver judge each packet by the same rules, so they agree on what the stream is. A packet that
//! does not fit is kept aside until a later one bears it out (RFC 3550, appendix A.1). So one odd packet costs the
//! stream nothing.

use alloc::vec::Vec;
use core::ops::Range;
use core::time::Duration;

use airmend_media::Rtp;

use crate::fec::Fingerprint;
use crate::ring::{MAX_SLOTS, ORIGIN, widen16};
use crate::time::{Time, ms};

/// A number this far ahead starts a new stream, unless a silence explains it. It is `MAX_DROPOUT` of RFC 3550.
pub(crate) const MAX_JUMP: u64 = 3000;

/// A packet that skips this many numbers is believed only after a silence, or once another comes close to it. Packets from before the leap
/// may come between the two, as when a camera sends two frames at once.
const MAX_LEAP: u64 = 100;

/// The most lone packets from far ahead that are kept, such as the survivors of an outage.
const MAX_LEAPS: usize = 8;

/// How far behind a young stream's newest packet a reordered one may lie. It is past RFC 3550's `MAX_MISORDER`, as a
/// whole key frame may be retransmitted.
const MAX_MISORDER: u64 = 256;

/// How many of the latest odd packets are searched for a number that comes twice.
const REUSE_SEARCH: usize = 64;

/// A stream's pace is measured over one to two of these, which spans the key frames of most cameras.
const PACE_SPAN: Duration = ms(4000);

/// What one end has of a stream's numbers.
pub(crate) trait Numbers {
    /// The numbers that it has slots for.
    fn known(&self) -> Range<u64>;

    /// Whether those reach back to the stream's start.
    fn is_young(&self) -> bool;

    fn fingerprint(&self, number: u64) -> Option<Fingerprint>;
}

/// What the rules need to know of a packet.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamp {
    pub at: Time,
    pub sequence: u16,
    pub timestamp: u32,
    pub payload_type: u8,
    pub fingerprint: Fingerprint,
}

impl Stamp {
    pub fn new(at: Time, rtp: &Rtp<'_>, fingerprint: Fingerprint) -> Self {
        Self {
            at,
            sequence: rtp.sequence(),
            timestamp: rtp.timestamp(),
            payload_type: rtp.payload_type(),
            fingerprint,
        }
    }

    pub fn number_in(&self, numbers: &impl Numbers) -> u64 {
        widen16(self.sequence, numbers.known().end)
    }

    /// Whether its number has been used by other bytes.
    pub fn is_repeat_in(&self, numbers: &impl Numbers) -> bool {
        numbers.fingerprint(self.number_in(numbers)).is_some_and(|known| known != self.fingerprint)
    }
}

/// How a packet fits its stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fit {
    /// Its number is free, or it is a copy of the packet that has it.
    At(u64),
    /// It was overtaken by the stream's first packet.
    BeforeStart,
    /// It is far ahead, and nothing bears it out yet.
    Leap,
    /// Its number is far off, or has been used by other bytes. It may be the first of a restart.
    Odd,
}

/// A packet that is kept aside, in the form that its end keeps packets in.
#[derive(Debug)]
pub(crate) struct Aside<T> {
    pub stamp: Stamp,
    pub packet: T,
}

/// A packet that moved the stream on.
#[derive(Clone, Copy, Debug)]
struct Mark {
    at: Time,
    number: u64,
    timestamp: u32,
}

/// How fast a stream's numbers and timestamps have lately run.
#[derive(Clone, Copy, Debug)]
struct Pace {
    base: Mark,
    next_base: Mark,
    newest: Mark,
}

impl Pace {
    fn advance(&mut self, mark: Mark) {
        self.newest = mark;
        if mark.at - self.next_base.at >= PACE_SPAN {
            self.base = core::mem::replace(&mut self.next_base, mark);
        }
    }

    /// The packet's number, if both that and its timestamp have run on through the silence at about this pace. A camera
    /// that has restarted takes both anew.
    fn number_after_outage(&self, stamp: &Stamp) -> Option<u64> {
        const WRAP: f64 = 65_536.0;

        let Self { base, newest, .. } = *self;
        let scale = (stamp.at - newest.at).div_duration_f64(newest.at - base.at);
        let ticks = |from: u32, to: u32| f64::from(to.wrapping_sub(from) as i32);
        let expected_ticks = ticks(base.timestamp, newest.timestamp) * scale;
        let clock_ran_on =
            (expected_ticks / 2.0..=expected_ticks * 2.0).contains(&ticks(newest.timestamp, stamp.timestamp));

        let expected = (newest.number - base.number) as f64 * scale;
        let ahead = f64::from(stamp.sequence.wrapping_sub(newest.number as u16));
        let jump = ahead + WRAP * libm::round((expected - ahead) / WRAP).max(0.0);
        (clock_ran_on && jump <= 2.0 * expected).then(|| newest.number + jump as u64)
    }
}

#[derive(Debug)]
pub(crate) struct Sequence<T> {
    pace: Option<Pace>,
    /// A bit for each payload type that is known to take numbers of its own.
    numbered_types: u128,
    /// Packets that wait for the stream to reach them. The oldest comes first, here and below.
    ahead: Vec<Aside<T>>,
    /// The odd packets since the stream last moved on.
    odd: Vec<Aside<T>>,
}

impl<T> Default for Sequence<T> {
    fn default() -> Self {
        Self { pace: None, numbered_types: 0, ahead: Vec::new(), odd: Vec::new() }
    }
}

impl<T> Sequence<T> {
    pub fn fit(&self, stamp: &Stamp, numbers: &impl Numbers) -> Fit {
        let (number, known) = (stamp.number_in(numbers), numbers.known());
        if number < known.start {
            let is_near_start = numbers.is_young() && number + MAX_MISORDER >= known.end;
            return if is_near_start { Fit::BeforeStart } else { Fit::Odd };
        }
        let jump = number.saturating_sub(known.end);
        if jump < MAX_LEAP {
            return if stamp.is_repeat_in(numbers) { Fit::Odd } else { Fit::At(number) };
        }
        let follows_outage = jump < MAX_SLOTS && self.number_after_outage(stamp) == Some(number);
        if jump >= MAX_JUMP && !follows_outage {
            return Fit::Odd;
        }
        let is_borne_out = self.ahead.iter().any(|leap| Rtp::are_close(leap.stamp.sequence, stamp.sequence));
        if is_borne_out || follows_outage { Fit::At(number) } else { Fit::Leap }
    }

    /// A packet has moved the stream on to this number.
    pub fn on_advance(&mut self, stamp: &Stamp, number: u64) {
        let mark = Mark { at: stamp.at, number, timestamp: stamp.timestamp };
        self.pace.get_or_insert(Pace { base: mark, next_base: mark, newest: mark }).advance(mark);
        if self.numbered_types == 0 {
            self.on_numbered(stamp.payload_type);
        }
    }

    /// The number that a packet has if it follows an outage, however long that was.
    pub fn number_after_outage(&self, stamp: &Stamp) -> Option<u64> {
        self.pace?.number_after_outage(stamp)
    }

    /// Whether packets of this payload type take numbers of their own. Some cameras send metadata under the video's SSRC,
    /// with the number of the video's latest packet.
    pub fn is_numbered(&self, payload_type: u8) -> bool {
        self.numbered_types == 0 || self.numbered_types >> payload_type & 1 != 0
    }

    pub fn on_numbered(&mut self, payload_type: u8) {
        self.numbered_types |= 1 << payload_type;
    }

    pub fn ahead(&self) -> &[Aside<T>] {
        &self.ahead
    }

    /// Keeps a packet until the stream reaches it. Returns the oldest such packet, if that has to make way.
    pub fn keep_ahead(&mut self, aside: Aside<T>) -> Option<Aside<T>> {
        self.ahead.push(aside);
        (self.ahead.len() > MAX_LEAPS).then(|| self.ahead.remove(0))
    }

    /// Takes the oldest of those packets that `is_wanted` picks.
    pub fn take_ahead(&mut self, is_wanted: impl Fn(&Self, &Stamp) -> bool) -> Option<Aside<T>> {
        let index = self.ahead.iter().position(|aside| is_wanted(self, &aside.stamp))?;
        Some(self.ahead.remove(index))
    }

    pub fn odd(&self) -> &[Aside<T>] {
        &self.odd
    }

    /// Keeps an odd packet. Returns false if those kept cannot be a restarted stream, as two of them have one number.
    pub fn keep_odd(&mut self, aside: Aside<T>) -> bool {
        let Stamp { sequence, fingerprint, .. } = aside.stamp;
        let clashes = |earlier: &Aside<T>| {
            earlier.stamp.sequence == sequence && earlier.stamp.fingerprint != fingerprint
        };
        let reuses_number = self.odd.iter().rev().take(REUSE_SEARCH).any(clashes);
        self.odd.push(aside);
        !reuses_number
    }

    pub fn take_odd(&mut self) -> Vec<Aside<T>> {
        core::mem::take(&mut self.odd)
    }

    /// The first number of a new run, if the latest two odd packets bear each other out.
    pub fn restart(&self) -> Option<u64> {
        let [.., earlier, later] = &self.odd[..] else { return None };
        if !Rtp::are_close(earlier.stamp.sequence, later.stamp.sequence) {
            return None;
        }
        let latest = ORIGIN + u64::from(later.stamp.sequence);
        let numbers = self.odd.iter().map(|odd| widen16(odd.stamp.sequence, latest));
        numbers.filter(|number| number + MAX_JUMP > latest).min()
    }
}
